# Build from the project's root: docker build -f deploy/Dockerfile -t dynsim:0.1.0 .
FROM python:3.12-bookworm AS build
COPY . /src
RUN python -m venv /opt/dynsim && /opt/dynsim/bin/pip install --no-cache-dir "/src[avro,protobuf,serve]"

FROM python:3.12-slim-bookworm
COPY --from=build /opt/dynsim /opt/dynsim
RUN useradd --uid 10001 --no-create-home dynsim && install -d -o 10001 -g 10001 /var/lib/dynsim
ENV PATH=/opt/dynsim/bin:$PATH \
    DYNSIM_STATE_DIR=/var/lib/dynsim \
    DYNSIM_HTTP_HOST=0.0.0.0 \
    DYNSIM_HTTP_PORT=8080
USER 10001:10001
VOLUME /var/lib/dynsim
EXPOSE 8080
HEALTHCHECK CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8080/healthz')"]
ENTRYPOINT ["dynsim"]
CMD ["run"]
