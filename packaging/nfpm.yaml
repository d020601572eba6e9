# The Debian package. scripts/package sets the variables, and generates the
# files under $GENERATED.
name: shaperd
version: ${VERSION}
version_schema: none
arch: ${ARCH}
maintainer: The shaperd authors <maintainers@shaperd.invalid>
section: net
priority: optional
depends: [passwd]
description: |
  traffic shaper for DDS and ROS 2
  shaperd takes the outbound RTPS traffic of unmodified DDS nodes, cuts it to
  the size of the link's packets and releases it from token buckets, so that
  data stays fresh on a slow or lossy radio.

  It shapes nothing until an interface is named in /etc/shaperd/shaperd.yaml.

# Modes are stated, so that they do not depend on the checkout's.
contents:
  - {src: "${GENERATED}/shaperd", dst: /usr/bin/shaperd, expand: true, file_info: {mode: 0755}}
  - {src: scripts/shaperd.service, dst: /lib/systemd/system/shaperd.service, file_info: &plain {mode: 0644}}
  - {src: packaging/shaperd.yaml, dst: /etc/shaperd/shaperd.yaml, type: config, file_info: *plain}
  - {src: docs/*.*, dst: /usr/share/doc/shaperd/, file_info: *plain}
  - {src: "${GENERATED}/copyright", dst: /usr/share/doc/shaperd/copyright, expand: true, file_info: *plain}
  - {src: "${GENERATED}/changelog.gz", dst: "/usr/share/doc/shaperd/${CHANGELOG}", expand: true, file_info: *plain}
  - {src: "${GENERATED}/overrides", dst: /usr/share/lintian/overrides/shaperd, expand: true, file_info: *plain}
  - {src: "${GENERATED}/man.gz", dst: /usr/share/man/man1/shaperd.1.gz, expand: true, file_info: *plain}
  - {src: "${GENERATED}/bash", dst: /usr/share/bash-completion/completions/shaperd, expand: true, file_info: *plain}
  - {src: "${GENERATED}/zsh", dst: /usr/share/zsh/vendor-completions/_shaperd, expand: true, file_info: *plain}
  - {src: "${GENERATED}/fish", dst: /usr/share/fish/vendor_completions.d/shaperd.fish, expand: true, file_info: *plain}

scripts:
  postinstall: packaging/debian/postinst
  preremove: packaging/debian/prerm
  postremove: packaging/debian/postrm

deb:
  compression: xz
