# shellcheck shell=bash disable=SC2034
# Set-up that the scripts share. Source it; it moves to the top of the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# The Debian and Ubuntu packages that netns-tests needs.
lab_packages=(iproute2 nftables ethtool tcpdump openssl gcc libc6-dev cyclonedds-dev cyclonedds-tools)
fastdds_packages=(g++ libfastrtps-dev)

say() { printf '==> %s\n' "$*" >&2; }

fail() {
	printf '%s: %s\n' "$0" "$*" >&2
	exit 1
}

command -v go >/dev/null || fail "go is not on the PATH: install it from https://go.dev/dl/"
PATH=$PATH:/usr/sbin:/sbin

# sudo_prefix runs a command as root, with the settings that the tests read.
sudo_prefix=()
if ((EUID != 0)); then
	command -v sudo >/dev/null || fail "this needs root for network namespaces: install sudo, or run it as root"
	sudo_prefix=(sudo "--preserve-env=CI,SHAPERD_BIN,SHAPERD_CAPTURES,SHAPERD_HOOK,SHAPERD_CYCLONE_PREFIX,SHAPERD_FASTDDS_PREFIX" env "PATH=$PATH")
fi

as_root() { "${sudo_prefix[@]}" "$@"; }

# install_packages installs those of its arguments that are missing.
install_packages() {
	if ! command -v apt-get >/dev/null; then
		say "No apt-get here. Assuming the equivalents of: $*"
		return
	fi
	local package missing=()
	for package; do
		[[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
	done
	((${#missing[@]})) || return 0
	say "Installing with apt-get, as root: ${missing[*]}"
	as_root apt-get update -qq
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# build_shaperd sets SHAPERD_BIN, unless the caller has.
build_shaperd() {
	[[ -z ${SHAPERD_BIN:-} ]] || return 0
	say "Building bin/shaperd"
	CGO_ENABLED=0 go build -o bin/shaperd ./cmd/shaperd
	export SHAPERD_BIN=$PWD/bin/shaperd
}

run_bench() {
	build_shaperd
	go build -o bin/bench ./netns-tests/bench
	((EUID == 0)) || say "Using sudo to make private network namespaces"
	exec "${sudo_prefix[@]}" bin/bench "$@"
}
