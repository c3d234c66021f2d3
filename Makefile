PYTHON ?= python3
VENV ?= .venv
ENGINE ?= docker
IMAGE ?= hydiprep
JOBS ?= 2
# Each worker takes whole files, in the order of tests/durations.tsv: the slowest first.
PYTEST = $(VENV)/bin/pytest -n $(JOBS) --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-quick test-services studies durations lint docs reference pictures bench image image-test clean

demo: $(VENV)/.installed
	$(VENV)/bin/hydiprep bids_examples/hydi demo participant

test: $(VENV)/.installed-test
	$(PYTEST) -m "not browser and not slurm" $(PYTEST_ARGS)

test-quick: $(VENV)/.installed-test
	$(PYTEST) tests/unit $(PYTEST_ARGS)

test-services: $(VENV)/.installed-test
	$(PYTEST) tests/pipeline -m "browser or slurm" $(PYTEST_ARGS)

studies: $(VENV)/.installed-test
	$(PYTEST) tests/studies $(PYTEST_ARGS)

durations: $(VENV)/.installed-test
	$(PYTEST) tests --save-durations $(PYTEST_ARGS)

lint: $(VENV)/.installed-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy hydiprep
	$(VENV)/bin/lint-imports

docs: $(VENV)/.installed-test
	$(VENV)/bin/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site

reference: $(VENV)/.installed
	NIPYPE_NO_ET=1 $(VENV)/bin/python docs/reference.py

pictures: $(VENV)/.installed-test
	rm -rf build/pictures
	PATH="$(abspath $(VENV))/bin:$$PATH" python -m docs.pictures build/pictures

bench: $(VENV)/.installed-test
	$(VENV)/bin/python -m benchmarks $(BENCH_ARGS)

image:
	$(ENGINE) build $(BUILD_ARGS) --tag $(IMAGE) .

# As Apptainer runs it: any user, a read-only root and no network.
image-test:
	mkdir -p demo/container && chmod 777 demo/container
	$(ENGINE) run --rm --read-only --network none --user 4321:4321 $(RUN_ARGS) \
		--volume "$(CURDIR)/bids_examples/hydi:/data:ro" --volume "$(CURDIR)/demo/container:/out" \
		$(IMAGE) /data /out participant
	test -s demo/container/sub-01/dwi/sub-01_seg-tissue_scalarstats.tsv

clean:
	rm -rf $(VENV) demo build dist

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable '.[test,docs]'
	touch $@ $(VENV)/.installed
