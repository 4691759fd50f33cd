# Servers that answer over HTTP. They need a Secret called dynsim-server, whose "keys" has API keys.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - deployment.yaml
  - service.yaml
images:
  # The same image as in the base.
  - name: dynsim
    newName: dynsim
    newTag: 0.1.0
