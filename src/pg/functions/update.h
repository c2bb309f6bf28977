#ifndef UEPG_UPDATE_H
#define UEPG_UPDATE_H

#include "base/datum.h"

/* Replaces each ciphertext by its update, in batches. */
void update_datums(Datum *values, int count, ue_updater *updater);

#endif
