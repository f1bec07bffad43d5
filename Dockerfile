# The worker, alone in an empty image. See docs/deploy.md.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /out/worker ./cmd/worker && mkdir /out/data /out/tmp

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build --chown=65532:65532 /out/ /
USER 65532:65532
ENV APP_WORKER_ADDR=:8480 APP_DEFERRED_TASK_DATA_DIR=/data APP_LOG_FORMAT=json
VOLUME /data
EXPOSE 8480
ENTRYPOINT ["/worker"]
