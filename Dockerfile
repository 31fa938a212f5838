# The one image of Hitlane: the operator, the sidecar and the command line.
#
#   docker build -t docker.io/library/hitlane:0.1.0 .
#
# That is what a kubelet takes `hitlane:0.1.0` for. Buildah and Podman would put localhost/ before it.

ARG BUILDER=docker.io/library/rust:1.95.0-trixie
# Any base with the builder's glibc and CA certificates will do: nothing here needs a shell.
ARG BASE=gcr.io/distroless/cc-debian13:nonroot

FROM ${BUILDER} AS build
# With `no`, the build is shorter and the sidecar takes more CPU.
ARG GUIDED=yes
WORKDIR /src
COPY . .
# The platforms of one build run side by side, and would overwrite each other's programs in one cache.
ARG TARGETPLATFORM
RUN --mount=type=cache,id=hitlane-registry-${TARGETPLATFORM},sharing=locked,target=/usr/local/cargo/registry \
    --mount=type=cache,id=hitlane-target-${TARGETPLATFORM},sharing=locked,target=/src/target \
    cargo build --release --locked --workspace \
        --bin hitlane --bin hitlane-operator --bin hitlane-sidecar --bin hitlane-testbed \
    && install -D -t /out/hitlane target/release/hitlane target/release/hitlane-operator \
        target/release/hitlane-sidecar target/release/hitlane-testbed \
    && { [ "$GUIDED" = no ] || sidecar/build-guided /out/hitlane; } \
    && mkdir /out/testbed && mv /out/hitlane/hitlane-testbed /out/testbed

# The origin and load generator of the cluster tests. Built only with `--target testbed`.
FROM ${BASE} AS testbed
COPY --from=build /out/testbed/ /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/hitlane-testbed"]

FROM ${BASE} AS hitlane
LABEL org.opencontainers.image.title="Hitlane" \
      org.opencontainers.image.description="Makes a set of HTTP cache pods behave as one large cache" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /out/hitlane/ /usr/local/bin/
ENV PATH=/usr/local/bin:/usr/bin:/bin
# A number, so that the kubelet can verify runAsNonRoot.
USER 65532:65532
CMD ["hitlane", "--help"]
