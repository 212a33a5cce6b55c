# From a folder of full-dose scans, through doses × methods, to a paper's table and figure.
#
#   make -j2 -f examples/Makefile FOLDER=full_dose DOSES="0.5 0.25 0.1" METHODS="hdcs eed"
#
# Each image file or DICOM folder in FOLDER is one patient. SCANS="a.nii.gz b_series" names them instead. Paths must
# have no spaces. A rerun makes only what is new or out of date.

here := $(dir $(lastword $(MAKEFILE_LIST)))
suffixes := .nii.gz .nii .mha .mhd .nrrd .zip

SCANS ?= $(if $(FOLDER),$(sort $(wildcard $(addprefix $(FOLDER)/*,$(suffixes) /.))),$(here)../sample_data/dicom)
DOSES ?= 0.5 0.25 0.1
METHODS ?= hdcs eed
SEED ?= 7
OUT ?= results
CTDENOISE ?= ctdenoise

# Denoisers that are not ctdenoise's. Each has a command, which gets the input and the output as its last two words.
OUTSIDE ?= median
median_command ?= python3 $(here)median.py

# make -j shares out the cores.
export CTDENOISE_THREADS ?= 1

scans := $(abspath $(SCANS))
name = $(firstword $(foreach suffix,$(suffixes),$(patsubst %$(suffix),%,$(filter %$(suffix),$(notdir $(1))))) $(notdir $(1)))
names := $(foreach scan,$(scans),$(call name,$(scan)))
steps := unfiltered $(METHODS) $(OUTSIDE)
images := $(foreach scan,$(names),$(foreach dose,$(DOSES),$(steps:%=$(OUT)/$(scan)/$(dose)-%.nii.gz)))

$(if $(scans),,$(error There is no scan in $(FOLDER)))
$(if $(filter $(words $(names)),$(words $(sort $(names)))),,$(error Two scans have the same name: $(names)))

.PHONY: all always
.DELETE_ON_ERROR:
all: $(OUT)/index.html

# This also writes table.csv, table-groups.csv and table-comparisons.csv.
$(OUT)/index.html: $(OUT)/manifest.csv $(images)
	$(CTDENOISE) evaluate --manifest $< --by dose --body --csv $(OUT)/table.csv --html $@ --force

# Touched only when it changes, so that a dropped dose or method leaves the table too.
$(OUT)/manifest.csv: always
	@mkdir -p $(OUT)
	@rows() { for dose in $(DOSES); do for step in $(steps); do \
	    echo "$$1/$$dose-$$step.nii.gz,$$2,$$1/$$dose-unfiltered.nii.gz,$$1,$$step,$$dose"; done; done; }; \
	  { echo image,reference,noisy,patient,method,dose; \
	    $(foreach scan,$(scans),rows $(call name,$(scan)) $(scan);) } > $@.new
	@if cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; fi

define simulated
$(DOSES:%=$(OUT)/$(2)/%-unfiltered.nii.gz): $(OUT)/$(2)/%-unfiltered.nii.gz: $(1) $(wildcard $(1)/*)
	@mkdir -p $$(@D)
	$(CTDENOISE) simulate-lowdose $(1) $$@ --dose-fraction $$* --seed $(SEED) --force
endef

define denoised
$(OUT)/%-$(1).nii.gz: $(OUT)/%-unfiltered.nii.gz
	$(2) $$< $$@ $(3)
endef

$(foreach scan,$(scans),$(eval $(call simulated,$(scan),$(call name,$(scan)))))
$(foreach method,$(METHODS),$(eval $(call denoised,$(method),$(CTDENOISE) filter,--method $(method) --force)))
$(foreach tool,$(OUTSIDE),$(eval $(call denoised,$(tool),$(or $($(tool)_command),$(error Set $(tool)_command)))))
