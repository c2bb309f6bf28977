#include <string.h>

#include "findings.h"
#include "io/json.h"
#include "io/output.h"

#define MAX_ROWS_SHOWN 5
#define MAX_ROWS_IN_JSON 10000

typedef struct finding_count
{
	finding kind;
	int64_t n_values;
	text rows; /* as JSON */
} finding_count;

static finding_count *
count_of(findings *all, finding found)
{
	for (finding_count *c = all->at; c < all->at + all->count; c++)
		if (c->kind.db == found.db && strcmp(c->kind.cause, found.cause) == 0 &&
			strcmp(c->kind.column, found.column) == 0 && strcmp(c->kind.table, found.table) == 0)
			return c;

	finding_count *added = ARRAY_ADD(all->at, all->count);

	added->kind = found;
	added->kind.column = format_text("%s", found.column);
	return added;
}

void
add_finding(findings *all, finding found, const char *relation, const char *ctid,
			const char *problem)
{
	finding_count *c = count_of(all, found);

	c->n_values++;
	if (summary_is_wanted() && c->n_values <= MAX_ROWS_IN_JSON)
		text_append_format(&c->rows, "%s{\"relation\": %s, \"ctid\": %s}",
						   c->n_values > 1 ? ", " : "", json_string(relation), json_string(ctid));
	if (summary_is_wanted() || c->n_values > MAX_ROWS_SHOWN)
		return;
	show_status_line(NULL);
	report("%s: %s, column %s, ctid %s: %s\n", found.db->name, relation, found.column,
		   ctid != NULL ? ctid : "unknown", problem);
}

void
report_findings(const findings *all)
{
	for (const finding_count *c = all->at; c < all->at + all->count; c++)
	{
		const finding *f = &c->kind;
		char *cause = format_text("%s", f->cause);

		for (char *blank; (blank = strchr(cause, '_')) != NULL;)
			*blank = ' ';
		if (summary_is_wanted())
			summary_add("failures",
						format_text("{\"database\": %s, \"relation\": %s, \"attribute\": %s, "
									"\"cause\": %s, \"n_values\": %s, \"rows\": [%s]}",
									json_string(f->db->name), json_string(f->table),
									json_string(f->column), json_string(f->cause),
									json_number(c->n_values), c->rows.data));
		else
			report("%s: %s, column %s: %s: %s%s\n", f->db->name, f->table, f->column, cause,
				   counted(c->n_values, "value"),
				   c->n_values > MAX_ROWS_SHOWN ? " (--json lists more of their rows)" : "");
	}
}
