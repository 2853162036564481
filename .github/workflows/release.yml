# Builds the release files for a tag such as v1.2.3, and publishes them with both images.
name: release
on:
  push:
    tags: ["v*"]
  workflow_dispatch:
permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        # The binary runs on any glibc that is at least as new as its builder's.
        runner: [ubuntu-22.04, ubuntu-22.04-arm]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: IMAGE_REPOSITORY=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}/layby scripts/dist
      - name: Run the image
        run: |
          image=$(docker load --quiet --input target/dist/layby-[0-9]*-image-*.tar | awk '{ print $NF }')
          [ "$GITHUB_REF_TYPE" != tag ] || [ "$image" = "layby:${GITHUB_REF_NAME#v}" ]
          docker run --detach --name layby "$image" serve --upstream none
          timeout 30 sh -c 'until docker exec layby layby health; do sleep 1; done'
      - uses: actions/upload-artifact@v6
        with:
          name: ${{ matrix.runner }}
          path: target/dist

  publish:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/download-artifact@v7
        with:
          path: artifacts
      - name: Gather the files, of which both builds have the chart
        run: mkdir dist && for folder in artifacts/*; do cp "$folder"/* dist; done
      - name: Push the images
        run: |
          version=${GITHUB_REF_NAME#v}
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          for name in layby layby-registry; do
            image=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}/$name:$version
            for arch in amd64 arm64; do
              skopeo copy "oci-archive:dist/$name-$version-image-$arch.tar" "docker://$image-$arch"
            done
            docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
          done
      - run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --generate-notes dist/*
