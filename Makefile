# QGIS's bindings belong to the system's Python; the virtual environment adds the test tools to it.
PYTHON := .venv/bin/python
export PYTHONDONTWRITEBYTECODE := 1

.PHONY: run quick test mypy pytest zip staged test-oldest test-newest test-conda test-other-debian models networks compare-weights notice reference manual pictures translations accuracy left-out clicks transfer steps papers scalings screening stability speed series fetching pin compare-pinned

# make run [BEFORE=a.tif AFTER=b.tif] [METHOD=auto] [OPTIONS="IMAGERY=1"] [RESULTS=results]
run:
	@bash tools/setup.sh run
	@bash tools/run.sh

test: staged
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	@$(MAKE) -j2 --no-print-directory mypy pytest  # Side by side, as mypy uses only one core

mypy:
	$(PYTHON) -m mypy

pytest:
	$(PYTHON) -m compileall -q algorithms core gui rasters tasks  # The tests start many processes.
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(PYTHON) -m pytest tests -n 3 --dist worksteal  # On two cores, as some tests mostly wait

# For everyday work
quick:
	@bash tools/setup.sh test
	$(PYTHON) -m ruff check .
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m pytest tests --quick -n 2 --dist worksteal

# make zip [REPOSITORY=... TRACKER=... HOMEPAGE=... EMAIL=...]
zip:
	@python3 tools/package.py zip

# A copy under the package's own name, which the checkout's folder need not have
staged:
	@bash tools/setup.sh test
	@$(PYTHON) tools/package.py stage

test-newest:
	python3 -m venv --clear build/newest
	build/newest/bin/python -m pip install -q --upgrade numpy scipy scikit-learn scikit-image pytest six
	build/newest/bin/python -m pip install -q --no-deps dtcwt==0.14.0
	build/newest/bin/python -m pip freeze | grep -E '^(numpy|sci)'
	build/newest/bin/python -m pytest tests/core

test-conda:
	bash tools/in_conda.sh env OPENBLAS_NUM_THREADS=1 python -m pytest tests -n 2 --dist worksteal $(OPTIONS)

test-other-debian:
	bash tools/in_debian.sh $$(grep -q trixie /etc/os-release && echo bookworm || echo trixie) "make run && make test"

test-oldest:
	bash tools/in_debian.sh bullseye "bash tools/oldest.sh"

# The folders in PAIRS hold the entries of tools/fitting/datasets.json. RUN is the folder for the weights of all folds.
RUN ?= build/left-out
FITTING := OPENBLAS_NUM_THREADS=1 PYTHONPATH=build:tools/fitting $(PYTHON)

# make models PAIRS="folder ..." [OPTIONS="--networks-from build/left-out"]
models: staged
	$(FITTING) tools/fitting/models.py $(PAIRS) --left-out $(RUN) --into core/methods/weights $(OPTIONS)

# The networks alone, into build/seed-1, and not into the shipped weights: make networks PAIRS="folder ..." SEED=1
SEED ?= 0

networks: staged
	$(FITTING) tools/fitting/models.py $(PAIRS) --left-out build/seed-$(SEED) --networks-only --seed $(SEED) $(OPTIONS)

# A benchmark prints its results. With OPTIONS=--write, those that have a section in docs/benchmarks.md also replace it.
# make left-out|accuracy|clicks|transfer PAIRS="folder ..."
left-out accuracy clicks transfer: staged
	$(FITTING) tools/benchmarks/$(subst -,_,$@).py $(PAIRS) --left-out $(RUN) $(OPTIONS)

# make compare-weights PAIRS="folder ..." OTHER=build/seed-1
compare-weights: staged
	$(FITTING) tools/benchmarks/compare_weights.py $(PAIRS) --weights $(RUN) $(OTHER) $(OPTIONS)

# After a change to tools/fitting/datasets.json
notice:
	python3 tools/fitting/notice.py

reference: staged
	PYTHONPATH=build $(PYTHON) tools/reference.py > docs/parameters.md
	$(PYTHON) tools/manual.py

# After any change to the manual
manual:
	@bash tools/setup.sh test
	$(PYTHON) tools/manual.py

pictures: staged
	bash tools/desktop.sh tools/pictures.py

translations:
	mkdir -p i18n
	pylupdate5 $$(git ls-files '*.py' ':!tests' ':!tools') -ts i18n/changemap_$(LANGUAGE_CODE).ts

# make steps|papers|scalings|screening PAIRS="folder ..."
steps papers scalings screening: staged
	$(FITTING) tools/benchmarks/$@.py $(PAIRS) $(OPTIONS)

# make pin PAIRS="folder ..." before a change, and make compare-pinned PAIRS="folder ..." [OPTIONS=--kappa-only] after it
PINNED ?= build/pinned.json

pin: staged
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=build $(PYTHON) tools/benchmarks/pinned.py store $(PINNED) $(PAIRS) $(OPTIONS)

compare-pinned: staged
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=build $(PYTHON) tools/benchmarks/pinned.py compare $(PINNED) $(PAIRS) $(OPTIONS)

# make stability BEFORE=a.tif AFTER=b.tif
stability: staged
	PYTHONPATH=build $(PYTHON) tools/benchmarks/stability.py "$$BEFORE" "$$AFTER"

# The timings run this checkout in qgis_process. It is compiled first, as an installed plugin is after its first run.
TIMING = $(PYTHON) -m compileall -q algorithms core gui rasters tasks && \
	bash -c 'source tools/profile.sh; QGIS_PROCESS=$$qgis_process PYTHONPATH=build:tools:tools/fitting "$$@"' -

# make speed BEFORE=a.tif AFTER=b.tif [OPTIONS="--parts sparse products --keep folder"]
speed: staged
	$(TIMING) $(PYTHON) tools/benchmarks/speed.py "$$BEFORE" "$$AFTER" $(OPTIONS)

# make series STACKS=folder OPTIONS="--peer peer/bin/python [--parts speed monitor]"
series: staged
	$(TIMING) env OPENBLAS_NUM_THREADS=1 $(PYTHON) tools/benchmarks/series.py "$$STACKS" $(OPTIONS)

# make fetching IMAGE=a.tif OPTIONS="--peer peer/bin/python"
fetching: staged
	$(TIMING) $(PYTHON) tools/benchmarks/fetching.py "$$IMAGE" $(OPTIONS)
