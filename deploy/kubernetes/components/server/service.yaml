apiVersion: v1
kind: Service
metadata:
  name: dynsim-server
  labels:
    app.kubernetes.io/name: dynsim-server
spec:
  selector:
    app.kubernetes.io/name: dynsim-server
  ports:
    - { name: http, port: 80, targetPort: http }
