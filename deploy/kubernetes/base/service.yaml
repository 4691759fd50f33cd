apiVersion: v1
kind: Service
metadata:
  name: dynsim
  labels:
    app.kubernetes.io/name: dynsim
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: dynsim
  ports:
    - { name: http, port: 8080, targetPort: http }
