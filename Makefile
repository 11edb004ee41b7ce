PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
FROM_CONDA_FORGE := micromamba create --quiet --yes --override-channels --channel conda-forge

.PHONY: run test test-fast test-wheel lint docs bench

run: .venv/installed
	$(BIN)/dataprovider run
	$(BIN)/dataprovider products
	$(BIN)/dataprovider aips

test: .venv/installed-dev
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

test-fast: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist worksteal -m "not slow and not server" $(ARGS)

# This runs the main job from a wheel with no extras, on the newest Python.
test-wheel: .venv/installed-dev
	rm -rf .venv/newest
	$(FROM_CONDA_FORGE) --prefix $(CURDIR)/.venv/newest python=3.14 pip
	$(BIN)/python -m hatchling build --target wheel --directory .venv/newest
	cd .venv/newest && bin/python -m pip install --quiet --no-compile *.whl
	cd .venv/newest && bin/dataprovider init trial --from $(CURDIR)/examples/altimetry
	cd .venv/newest/trial && ../bin/dataprovider run && ../bin/dataprovider get --observed 2026 --to out

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/zensical build --clean --strict

bench: .venv/installed-dev .venv/installed-seaweed .venv-peers/installed .venv-release/installed
	$(BIN)/python -m benchmarks --peers .venv-peers/bin --release .venv-release/command $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	touch $@ .venv/installed

.venv/installed-seaweed: | $(BIN)/python
	$(FROM_CONDA_FORGE) --prefix $(CURDIR)/.venv/seaweed seaweedfs=4.18
	ln -sf ../seaweed/bin/weed $(BIN)/weed
	touch $@

# The tests start these Debian packages themselves. The two FTP servers cannot both be installed.
SERVERS := nginx apache2-bin vsftpd pure-ftpd \
	libapr1 libaprutil1 libpcre2-8-0 libwrap0 libsodium23 libcap2 libnsl2

.venv/installed-servers: | $(BIN)/python
	rm -rf .venv/servers && mkdir -p .venv/servers
	cd .venv/servers && apt-get download -qq $(SERVERS) && for it in *.deb; do dpkg -x $$it .; done
	touch $@

.venv-peers/installed: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	$(FROM_CONDA_FORGE) --prefix $(CURDIR)/.venv-peers/rclone rclone=1.73.3
	ln -sf ../rclone/bin/rclone .venv-peers/bin/rclone
	touch $@

# The benchmarks compare with this release. A script imports the package that lies beside it, so a
# copy of our command runs the release, on the same Python and the same libraries.
RELEASE := 94b3f31

.venv-release/installed: | .venv/installed-dev
	mkdir -p .venv-release
	git archive $(RELEASE) dataprovider | tar -x -C .venv-release
	$(BIN)/python -m compileall -q .venv-release
	cp $(BIN)/dataprovider .venv-release/command
	touch $@
