# Needs the image in a registry of yours, and a secret for each role:
#   riskcube certs --out certs
#   for role in scheduler worker client; do
#     kubectl create secret generic riskcube-$role \
#       --from-file=certs/ca.pem --from-file=certs/$role.pem --from-file=certs/$role.key
#   done
apiVersion: apps/v1
kind: Deployment
metadata:
  name: riskcube-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}  # two would split the workers between them
  selector:
    matchLabels: {app: riskcube-scheduler}
  template:
    metadata:
      labels: {app: riskcube-scheduler}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: scheduler
          image: riskcube:0.5.0
          command: [riskcube, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-port, "8787", --health-port, "8788", --tls, /certs, --log-format, json]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-health, containerPort: 8788, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-health}
            timeoutSeconds: 10
            failureThreshold: 6
          livenessProbe:  # restarts a scheduler that has been frozen for two minutes
            httpGet: {path: /health, port: http-health}
            timeoutSeconds: 10
            periodSeconds: 20
            failureThreshold: 6
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: certs, mountPath: /certs, readOnly: true}
      volumes:
        - name: certs
          secret: {secretName: riskcube-scheduler, defaultMode: 288}  # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: riskcube-scheduler
spec:
  type: ClusterIP
  selector: {app: riskcube-scheduler}
  ports:
    - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: riskcube-worker
spec:
  replicas: 4
  strategy: {type: Recreate}  # a job refuses workers of another release
  selector:
    matchLabels: {app: riskcube-worker}
  template:
    metadata:
      labels: {app: riskcube-worker}
    spec:
      # By default every start of a pod would make each file on the volume writable by the group.
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch}
      initContainers:  # fsGroup is not applied to most shared volumes
        - name: check-data
          image: riskcube:0.5.0
          command: [sh, -c, "test -w /data || { echo 'user 10001 cannot write to the volume riskcube-data; apply setup/own-data.yaml' >&2; exit 2; }"]
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: data, mountPath: /data}
      containers:
        - name: worker
          image: riskcube:0.5.0
          command: [riskcube, worker, "riskcube-scheduler:8786", --host, auto, --workers, "2", --memory, 2GB, --tls, /certs, --log-format, json]
          resources:
            requests: {cpu: "2", memory: 5Gi}
            limits: {memory: 5Gi}
          volumeMounts:
            - {name: certs, mountPath: /certs, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: certs
          secret: {secretName: riskcube-worker, defaultMode: 288}
        - name: data
          persistentVolumeClaim: {claimName: riskcube-data}
