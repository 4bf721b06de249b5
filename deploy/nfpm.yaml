# For "make deb" and "make rpm", which fill STAGE with "make install".
name: aggfw
arch: ${ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: net
priority: optional
maintainer: ${MAINTAINER}
license: Apache-2.0
description: |-
  Firewall for TCP options
  aggfw applies one Rego policy to every TCP option that crosses a Linux
  gateway: in the header, as a bit of an Aggregated Option, in EDO's extended
  header or among Inner Space's inner options.

contents:
  - {expand: true, src: "${STAGE}/etc/aggfw/aggfw.yaml", dst: /etc/aggfw/aggfw.yaml, type: config|noreplace}
  # A pattern flattens any folder that it matches. The tests do lie beside the policies: dpkg
  # would keep them there if they moved, and each would be loaded twice.
  - {expand: true, src: "${STAGE}/etc/aggfw/policy/*.*", dst: /etc/aggfw/policy/, type: config|noreplace}
  - {expand: true, src: "${STAGE}/etc/aggfw/policy/tests/*", dst: /etc/aggfw/policy/, type: config|noreplace}
  - {expand: true, src: "${STAGE}/etc/aggfw/policy/schemas/*", dst: /etc/aggfw/policy/schemas/, type: config|noreplace}
  - {dst: /etc/aggfw, type: dir}
  - {dst: /etc/aggfw/policy, type: dir}
  - {dst: /etc/aggfw/policy/schemas, type: dir}
  - {expand: true, src: "${STAGE}/usr/bin/aggfw", dst: /usr/bin/aggfw}
  - {expand: true, src: "${STAGE}/usr/lib/systemd/system/aggfw.service", dst: /usr/lib/systemd/system/}
  - {expand: true, src: "${STAGE}/usr/lib/sysusers.d/aggfw.conf", dst: /usr/lib/sysusers.d/}
  - {expand: true, src: "${STAGE}/usr/share/aggfw", dst: /usr/share/aggfw, type: tree}
  - {expand: true, src: "${STAGE}/usr/share/doc/aggfw", dst: /usr/share/doc/aggfw, type: tree}
  - {expand: true, src: "${STAGE}/usr/share/man/man1/*", dst: /usr/share/man/man1/}
  - {expand: true, src: "${STAGE}/usr/share/bash-completion/completions/aggfw", dst: /usr/share/bash-completion/completions/}
  - {expand: true, src: "${STAGE}/usr/share/fish/vendor_completions.d/aggfw.fish", dst: /usr/share/fish/vendor_completions.d/}
  - {expand: true, src: "${STAGE}/usr/share/zsh/site-functions/_aggfw", dst: /usr/share/zsh/site-functions/, packager: rpm}
  - {expand: true, src: "${STAGE}/usr/share/zsh/site-functions/_aggfw", dst: /usr/share/zsh/vendor-completions/, packager: deb}

scripts:
  postinstall: deploy/scripts/postinstall
  preremove: deploy/scripts/preremove
  postremove: deploy/scripts/postremove
