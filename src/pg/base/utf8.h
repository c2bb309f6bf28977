/* Text is sealed as UTF-8.  PostgreSQL's own conversion errors would quote the plaintext. */
#ifndef UEPG_UTF8_H
#define UEPG_UTF8_H

#include "datum.h"

/* The result is the input itself, or a copy that the caller should wipe. */
ue_bytes utf8_from_server(ue_bytes text, const char *what);
/* Wipes the datum, unless it is also the result. */
Datum utf8_to_server(Datum utf8);

#endif
