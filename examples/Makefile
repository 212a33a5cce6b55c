# From full-dose scans, through doses × methods, to one table and one page.
#
#   make -j2 -f examples/Makefile SCANS="a.nii.gz b_series" DOSES="0.5 0.25" METHODS="hdcs eed"
#
# Each scan needs a name of its own, without spaces. A rerun makes only what is new or out of date.

SCANS ?= $(dir $(lastword $(MAKEFILE_LIST)))../sample_data/dicom
DOSES ?= 0.5 0.25
METHODS ?= hdcs eed geometric
SEED ?= 7
OUT ?= results
CTDENOISE ?= ctdenoise

# make -j shares out the cores.
export CTDENOISE_THREADS ?= 1

name = $(firstword $(subst ., ,$(notdir $(1:/=))))
names := $(foreach scan,$(SCANS),$(call name,$(scan)))
images = $(foreach dose,$(DOSES),$(foreach step,noisy $(METHODS),$(OUT)/$(1)/$(dose)-$(step).nii.gz))

.PHONY: all always
.DELETE_ON_ERROR:
all: $(OUT)/table.csv $(OUT)/index.html

# Touched only when the lists change, so that a dropped dose or method leaves the table too.
$(OUT)/plan: always
	@mkdir -p $(OUT)
	@echo '$(names) / $(DOSES) / $(METHODS)' | cmp -s - $@ || echo '$(names) / $(DOSES) / $(METHODS)' > $@

define filtered
$(OUT)/%-$(1).nii.gz: $(OUT)/%-noisy.nii.gz
	$(CTDENOISE) filter $$< $$@ --method $(1) --force
endef

define measured
$(foreach dose,$(DOSES),$(OUT)/$(2)/$(dose)-noisy.nii.gz): $(OUT)/$(2)/%-noisy.nii.gz: $(1) $(wildcard $(1)/*)
	@mkdir -p $$(@D)
	$(CTDENOISE) simulate-lowdose $(1) $$@ --dose-fraction $$* --seed $(SEED) --force

$(OUT)/$(2)/table.csv: $(call images,$(2)) $(OUT)/plan
	$(CTDENOISE) evaluate $(call images,$(2)) --reference $(1) --csv $$@ --html $$(@D)/compare.html --force > /dev/null
endef

$(foreach method,$(METHODS),$(eval $(call filtered,$(method))))
$(foreach scan,$(SCANS),$(eval $(call measured,$(scan),$(call name,$(scan)))))

# By column name, because a scan without lungs has no lung columns.
$(OUT)/table.csv: $(names:%=$(OUT)/%/table.csv)
	awk -F, -v OFS=, 'BEGIN { print "path,rmse,bias,ssim,noise_sd" } { sub(/\r$$/, "") } \
	  FNR == 1 { split("", at); for (k = 1; k <= NF; k++) at[$$k] = k; next } \
	  { print $$1, $$at["rmse"], $$at["bias"], $$at["ssim"], ("noise_sd" in at) ? $$at["noise_sd"] : "" }' $^ > $@

$(OUT)/index.html: $(OUT)/table.csv
	{ echo '<!doctype html><meta charset="utf-8"><title>Doses and methods</title><h1>Doses and methods</h1>'; \
	  for scan in $(names); do echo "<p><a href='$$scan/compare.html'>Compare the images of $$scan</a>"; done; \
	  echo '<table cellpadding="6">'; sed 's/^/<tr><td>/; s/,/<td>/g' $<; echo '</table>'; } > $@
