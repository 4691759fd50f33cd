# Scales on the lag of the event topics. It logs in as the strimzi component's user.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - scaled-object.yaml
patches:
  - target: { kind: StatefulSet, name: dynsim }
    patch: |
      - op: remove
        path: /spec/replicas
