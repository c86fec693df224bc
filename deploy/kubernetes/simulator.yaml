# The members' simulator. Apply it once there is a run. It needs two secrets:
#   kubectl create secret tls riskcube-simulator-tls --cert=tls.crt --key=tls.key
#   riskcube token --member M01 --tokens tokens
#   kubectl create secret generic riskcube-simulator-tokens --from-file=tokens \
#     --dry-run=client -o yaml | kubectl apply -f -
# Repeat the last after each change of tokens. The pods follow it, with no restart.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: riskcube-simulator
spec:
  replicas: 2
  selector:
    matchLabels: {app: riskcube-simulator}
  template:
    metadata:
      labels: {app: riskcube-simulator}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: simulator
          image: riskcube:0.5.0
          command: [riskcube, serve, /data/runs, --host, 0.0.0.0, --port, "8443", --tokens, /secrets/tokens/tokens, --tls-cert, /secrets/tls/tls.crt, --tls-key, /secrets/tls/tls.key, --log-format, json]
          ports:
            - {name: https, containerPort: 8443, protocol: TCP}
          startupProbe:  # it listens only once the first run is checked and priced
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 10
            failureThreshold: 90
          readinessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 10
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 10
            periodSeconds: 20
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: "2", memory: 4Gi, ephemeral-storage: 8Gi}
          volumeMounts:
            - {name: data, mountPath: /data, readOnly: true}
            - {name: tokens, mountPath: /secrets/tokens, readOnly: true}
            - {name: tls, mountPath: /secrets/tls, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: riskcube-data, readOnly: true}
        - name: tokens
          secret: {secretName: riskcube-simulator-tokens, defaultMode: 288}  # 0440
        - name: tls
          secret: {secretName: riskcube-simulator-tls, defaultMode: 288}
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: riskcube-simulator
spec:
  type: ClusterIP  # members reach it through an ingress or a load balancer of yours
  selector: {app: riskcube-simulator}
  ports:
    - {name: https, port: 443, targetPort: https, protocol: TCP}
