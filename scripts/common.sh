# Shared by the shell scripts in this folder.

test_extras=test,ansys,control,cross,fmu,heat,nastran,pymor

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

# Install those of the Debian packages that are missing, saying so first.
apt_install() {
    local missing=() sudo=() package
    command -v apt-get >/dev/null || fail "no apt-get here to install $*; see docs/clusters.md"
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" -eq 0 ] || sudo=(sudo)
    echo "installing system packages: ${missing[*]}"
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Open MPI refuses root, as in containers, and more ranks than cores, unless told otherwise.
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
if [ "$(id -u)" -eq 0 ]; then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi
