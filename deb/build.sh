#!/usr/bin/env bash
# build.sh FOLDER   build the package into FOLDER. It needs no root and no compiler.
# One file serves Debian 12 and 13: it holds only pure Python, and takes C extensions from Debian.
set -euo pipefail
umask 022

mkdir -p "$1"
out=$(realpath "$1")
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
share=$root/usr/share
own=$share/awl-milter
doc=$share/doc/awl-milter
version=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' awl/__init__.py)
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}

# put PATH [MODE]: write standard input there.
put() { install -D -m "${2:-644}" /dev/null "$1" && cat >"$1"; }

add_python() {
  local pip=("$work/venv/bin/pip" -q --disable-pip-version-check install --no-deps --no-compile) licence name
  "${PYTHON:-python3}" -m venv "$work/venv"
  "${pip[@]}" --target "$own/lib" --require-hashes -r deb/bundled.txt \
    --only-binary :all: --platform any --implementation py --python-version 3.11
  put "$doc/copyright" <deb/copyright
  for licence in "$own"/lib/{click,dnspython,redis,sqlalchemy,typing_extensions}-*.dist-info/licenses/*; do
    name=${licence#"$own/lib/"}
    printf '\n\n%s, %s\n\n' "${name%%.dist-info*}" "${name##*/}" && cat "$licence"
  done >>"$doc/copyright"
  mkdir "$work/source" # a copy, so that nothing left by an earlier build gets in
  tar -ch --exclude=__pycache__ awl milter/awl_milter conf setup.cfg pyproject.toml README.rst LICENSE |
    tar -x -C "$work/source"
  "${pip[@]}" --target "$own/lib" "$work/source"
  rm -r "$own/lib/bin"
  rm -rf "$own"/lib/*.dist-info/{licenses,LICENSE,RECORD,direct_url.json} "$own"/lib/publicsuffixlist/{test*,update.py}
  find "$own/lib" -type f -exec chmod 644 {} +
  put "$own/removal.py" <deb/removal.py
}

# add_command NAME MODULE INSTALLED_NAME
add_command() {
  local rename="s/\\b$1\\b/$3/g"
  sed "s/@MODULE@/$2/" deb/launcher | put "$root/usr/bin/$3" 755
  sed "/^\.SH NAME/{n;$rename}" "docs/man/$1.1" | gzip -9n | put "$share/man/man1/$3.1.gz"
  sed "$rename" "conf/completion/$1.bash" | put "$share/bash-completion/completions/$3"
  sed "$rename" "conf/completion/$1.zsh" | put "$share/zsh/vendor-completions/_$3"
  sed "$rename" "conf/completion/$1.fish" | put "$share/fish/vendor_completions.d/$3.fish"
}

add_settings() {
  cp -r conf "$own/conf"
  rm -r "$own/conf/completion"
  sed -i 's|/usr/local/bin/|/usr/bin/|' "$own"/conf/systemd/*
  find "$own" -name awl-milter-report -exec chmod 755 {} +
  install -D -m 644 -t "$root/lib/systemd/system" "$own"/conf/systemd/*
  # dpkg asks about an edited conffile only when the package's own has changed, so this one never does.
  put "$root/etc/awl-milter/awl-milter.ini" <deb/awl-milter.ini
  put "$own/take-over" 755 <deb/take-over
}

add_manual() {
  install -D -m 644 -t "$doc/docs" docs/*.rst
  install -D -m 644 -t "$doc/examples" examples/*
  put "$doc/README.rst" <README.rst
  gzip -9n <docs/man/awl-milter.ini.5 | put "$share/man/man5/awl-milter.ini.5.gz"
  ln -s ../../awl-milter/conf "$doc/conf"
  printf 'awl-milter (%s) stable; urgency=medium\n\n  * Version %s.\n\n -- %s  %s\n' "$version" "$version" \
    "$(sed -n 's/^Maintainer: //p' deb/control)" "$(date -uRd "@$SOURCE_DATE_EPOCH")" | gzip -9n | put "$doc/changelog.gz"
}

add_control() {
  local size
  chmod -R u+w,go=rX "$root"
  size=$(du -sk --apparent-size "$root" | cut -f1)
  (cd "$root" && find usr lib -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum) | put "$root/DEBIAN/md5sums"
  sed "s/@VERSION@/$version/; s/@SIZE@/$size/" deb/control | put "$root/DEBIAN/control"
  echo /etc/awl-milter/awl-milter.ini | put "$root/DEBIAN/conffiles"
  install -m 755 -t "$root/DEBIAN" deb/scripts/*
}

add_python
add_command awl-milter cli awl-milter
add_command sa-awl sa_awl sa-awl.awl-milter # SpamAssassin's package has the plain name
add_settings
add_manual
add_control
package=$out/awl-milter_${version}_all.deb
dpkg-deb --root-owner-group -Zxz --build "$root" "$work/package.deb" >/dev/null
rm -f "$out"/awl-milter_*_all.deb # so that awl-milter*.deb names one file
mv "$work/package.deb" "$package"
echo "$package"
