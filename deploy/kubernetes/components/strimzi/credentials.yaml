apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dynsim
spec:
  template:
    spec:
      containers:
        - name: worker
          volumeMounts:
            - { name: user, mountPath: /etc/dynsim/user, readOnly: true }
            - { name: cluster-ca, mountPath: /etc/dynsim/cluster, readOnly: true }
      volumes:
        - name: user
          secret: { secretName: dynsim }
        - name: cluster-ca
          secret: { secretName: kafka-cluster-ca-cert }
