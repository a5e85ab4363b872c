# shellcheck shell=bash
# What the package builders share. Source it from the root of the repository.

umask 022
VERSION=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)
# shellcheck disable=SC2034 # the builders use it
MAINTAINER=${MAINTAINER:-"The Hearth project <hearth@example.org>"}
# Dating every file by the last commit makes the packages reproducible.
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export VERSION
STAGE=$(mktemp -d)
trap 'rm -rf "$STAGE"' EXIT

fail() {
	echo "$0: $*" >&2
	exit 1
}
