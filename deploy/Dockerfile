# From the repository's root: docker build -f deploy/Dockerfile -t riskcube:0.5.0 .
FROM python:3.11.9-slim-bookworm

COPY pyproject.toml README.md deploy/constraints.txt /source/
COPY riskcube /source/riskcube
COPY cluster /source/cluster
COPY tasks /source/tasks
COPY deploy/end-of-day /usr/local/bin/end-of-day
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source[server,s3]"
# A new volume of Docker's takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --create-home riskcube \
    && install -d -o 10001 /data /certs /roles/scheduler /roles/worker /roles/client

USER 10001
WORKDIR /home/riskcube
# Kernels are compiled for the processor that they run on, so not while the image is built.
ENV NUMBA_CACHE_DIR=/tmp/numba
CMD ["riskcube", "--help"]
