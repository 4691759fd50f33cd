apiVersion: apps/v1
kind: Deployment
metadata:
  name: dynsim-server
  labels:
    app.kubernetes.io/name: dynsim-server
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels:
      app.kubernetes.io/name: dynsim-server
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dynsim-server
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: server
          image: dynsim
          command: [dynsim, serve]
          envFrom:
            - configMapRef:
                name: dynsim
          env:
            - name: DYNSIM_HOST
              value: 0.0.0.0
            - name: DYNSIM_PORT
              value: "8080"
            - name: DYNSIM_API_KEY_FILE
              value: /etc/dynsim/server/keys
          ports:
            - name: http
              containerPort: 8080
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 3
            timeoutSeconds: 5
          lifecycle:
            # The Service goes on sending requests for a moment after a pod is told to stop.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: "1", memory: 3Gi }
            limits: { memory: 3Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: keys, mountPath: /etc/dynsim/server, readOnly: true }
            - { name: user, mountPath: /etc/dynsim/user, readOnly: true }
            - { name: cluster-ca, mountPath: /etc/dynsim/cluster, readOnly: true }
      volumes:
        - name: keys
          secret: { secretName: dynsim-server }
        # These two come with the Strimzi component.
        - name: user
          secret: { secretName: dynsim, optional: true }
        - name: cluster-ca
          secret: { secretName: kafka-cluster-ca-cert, optional: true }
