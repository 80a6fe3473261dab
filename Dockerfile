FROM python:3.11-slim-bookworm

# The CPU build of torch is much the smallest. For a GPU, name a CUDA build, such as cu130.
ARG TORCH_BUILD=cpu

WORKDIR /opt/cohortsmith
RUN pip install --no-cache-dir torch==2.13.0 --index-url "https://download.pytorch.org/whl/$TORCH_BUILD"

COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY app app
COPY workers workers
COPY migrations migrations
RUN pip install --no-cache-dir --constraint constraints.txt . \
    && useradd --create-home --uid 10001 cohortsmith \
    && install -d -o cohortsmith -g cohortsmith /data

USER 10001
ENV COHORTSMITH_DATA_DIR=/data PYTHONUNBUFFERED=1
VOLUME /data
EXPOSE 8000

HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/healthz', timeout=4)"]

ENTRYPOINT ["cohortsmith"]
CMD ["serve", "--host", "0.0.0.0"]
