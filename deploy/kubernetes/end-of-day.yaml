apiVersion: batch/v1
kind: CronJob
metadata:
  name: riskcube-end-of-day
spec:
  schedule: "30 19 * * 1-5"
  timeZone: Europe/Paris
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600  # a start after midnight would margin the wrong date
  jobTemplate:
    spec:
      activeDeadlineSeconds: 10800  # for all tries together, so that one night never blocks the next
      backoffLimit: 5  # each retry resumes; the pauses between them outlast a scheduler's restart
      podFailurePolicy:
        rules:
          - action: Ignore  # an eviction uses up no retry
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
          - action: FailJob  # bad input will not mend itself, nor will unmargined accounts
            onExitCodes: {operator: In, values: [2, 3]}
      template:
        spec:
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch}
          initContainers:  # fsGroup is not applied to most shared volumes
            - name: check-data
              image: riskcube:0.5.0
              command: [sh, -c, "test -w /data || { echo 'user 10001 cannot write to the volume riskcube-data; apply setup/own-data.yaml' >&2; exit 2; }"]
              terminationMessagePolicy: FallbackToLogsOnError
              volumeMounts:
                - {name: data, mountPath: /data}
          containers:
            - name: end-of-day
              image: riskcube:0.5.0
              command: [riskcube, end-of-day, /input, /data, --scheduler, "riskcube-scheduler:8786", --tls, /certs, --log-format, json]
              env:
                - name: RISKCUBE_USER  # the job's name
                  valueFrom: {fieldRef: {fieldPath: "metadata.labels['job-name']"}}
              resources:
                requests: {cpu: "2", memory: 6Gi}
              volumeMounts:
                - {name: certs, mountPath: /certs, readOnly: true}
                - {name: data, mountPath: /data}
                - {name: input, mountPath: /input, readOnly: true}
          volumes:
            - name: certs
              secret: {secretName: riskcube-client, defaultMode: 288}
            - name: data
              persistentVolumeClaim: {claimName: riskcube-data}
            - name: input
              persistentVolumeClaim: {claimName: riskcube-input, readOnly: true}
