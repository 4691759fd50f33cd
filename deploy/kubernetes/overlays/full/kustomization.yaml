# Every optional part. Copy it, and keep the components that you need.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
components:
  - ../../components/server
  - ../../components/strimzi
  - ../../components/keda
  - ../../components/monitoring
