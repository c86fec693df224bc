# It deletes, so it is suspended. Choose --keep-days, and then set suspend to false here.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: riskcube-prune
spec:
  suspend: true
  schedule: "0 12 * * 0"
  timeZone: Europe/Paris
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600  # it holds the lock that a night needs
  jobTemplate:
    spec:
      activeDeadlineSeconds: 10800
      backoffLimit: 2
      template:
        spec:
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch}
          containers:
            - name: prune
              image: riskcube:0.5.0
              command: [riskcube, prune, /data, --keep-days, "400", --yes, --log-format, json]
              env:
                - name: RISKCUBE_USER  # the job's name
                  valueFrom: {fieldRef: {fieldPath: "metadata.labels['job-name']"}}
              resources:
                requests: {cpu: "1", memory: 1Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: riskcube-data}
