# Gives the top folder of the data volume to user 10001. It runs as root, so it lies apart from the
# other files. Where root is forbidden or squashed, run the same chown on the storage's own server.
apiVersion: batch/v1
kind: Job
metadata:
  name: riskcube-own-data
spec:
  backoffLimit: 0
  ttlSecondsAfterFinished: 600
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: own-data
          image: riskcube:0.5.0
          command: [chown, "10001:10001", /data]
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: riskcube-data}
