# From a cohort with mixed protocols to one table of measures for each label, after matching the scans.
#
#   make -f examples/measuring.mk MANIFEST=cohort.csv
#
# The manifest has the columns input and labels. Without one, a small cohort is simulated from the sample scan.

OUT ?= measured
MANIFEST ?= $(OUT)/example/cohort.csv
METHOD ?= hdcs
TARGET ?= --match common
CTDENOISE ?= ctdenoise

sample := $(abspath $(dir $(lastword $(MAKEFILE_LIST)))../sample_data)
example_scans := $(foreach sd,25 50,$(OUT)/example/noise-$(sd).nii.gz)

.PHONY: all
.DELETE_ON_ERROR:

# This runs every time, since the batch knows best which scans are new or have changed.
all: $(MANIFEST)
	$(CTDENOISE) batch --manifest $< --output-dir $(OUT)/scans --method $(METHOD) $(TARGET)
	cp $(OUT)/scans/summary-labels.csv $(OUT)/measures.csv

$(example_scans): $(OUT)/example/noise-%.nii.gz:
	@mkdir -p $(@D)
	$(CTDENOISE) simulate-lowdose "$(sample)/noise_free.nii.gz" $@ --noise $* --seed $* --force

$(OUT)/example/cohort.csv: $(example_scans)
	{ echo input,labels; for scan in $(notdir $^); do echo "$$scan,\"$(sample)/liver_mask.nii.gz\""; done; } > $@
