FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked && cp target/release/tilefleet /tilefleet

# It has the C library and the CA bundle that HTTPS sources need, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /tilefleet /usr/local/bin/tilefleet
# A number, since the kubelet cannot check runAsNonRoot against a name.
USER 65532:65532
EXPOSE 7878 7879
ENTRYPOINT ["/usr/local/bin/tilefleet"]
