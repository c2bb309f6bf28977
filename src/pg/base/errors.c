#include "errors.h"

#include "miscadmin.h"

static const struct
{
	int sqlstate;
	const char *hint;
} reports[] = {
	[UE_ERR_MEMORY] = {ERRCODE_OUT_OF_MEMORY, NULL},
	[UE_ERR_OPENSSL] = {ERRCODE_SYSTEM_ERROR, NULL},
	[UE_ERR_CANCELLED] = {ERRCODE_QUERY_CANCELED, NULL},
	[UE_ERR_ARGUMENT] = {ERRCODE_INVALID_PARAMETER_VALUE, NULL},
	[UE_ERR_FORMAT] = {ERRCODE_INVALID_TEXT_REPRESENTATION, NULL},
	[UE_ERR_VERSION] = {ERRCODE_FEATURE_NOT_SUPPORTED,
						"Upgrade ue, or check that the input is intact."},
	[UE_ERR_DAMAGED] = {ERRCODE_UE_DAMAGED, "Take it again from its source, or from a backup."},
	[UE_ERR_WRONG_KEY] = {ERRCODE_UE_WRONG_KEY,
						  "ue_describe() shows which keys a value, key or token belongs to."},
	[UE_ERR_WRONG_CONTEXT] = {ERRCODE_UE_WRONG_CONTEXT,
							  "Pass the context that the value was encrypted with."},
	[UE_ERR_BUDGET] =
		{ERRCODE_UE_BUDGET,
		 "The value still decrypts. Encrypt it anew with its key, as \"ue rotate\" does."},
	[UE_ERR_TOO_LARGE] = {ERRCODE_PROGRAM_LIMIT_EXCEEDED, NULL},
	[UE_ERR_TAG] = {ERRCODE_UE_TAG, "The value still decrypts. Encrypt it anew, as \"ue rotate\" "
									"does; or for a hand-over, use ue_untag() first."},
	[UE_ERR_NOT_AUTHENTIC] =
		{ERRCODE_UE_NOT_AUTHENTIC,
		 "Find out who wrote the value. Then delete it, or restore it from a backup."},
};

/* libue must unwind by itself to wipe its secrets, so the interrupt is served after it returns. */
static bool
cancel_is_pending(void *unused)
{
	return (QueryCancelPending || ProcDiePending) && INTERRUPTS_CAN_BE_PROCESSED();
}

void
errors_init(void)
{
	ue_set_cancel_hook(cancel_is_pending, NULL);
}

bool
check_input(ue_result result, ue_kind kind, struct Node *soft_errors)
{
	const char *hint = reports[result].hint;

	if (result == UE_OK)
		return true;
	if (result == UE_ERR_CANCELLED)
		CHECK_FOR_INTERRUPTS();
	if (result == UE_ERR_FORMAT && kind == UE_KIND_CIPHERTEXT)
		hint = "Encrypt the value first, with \"ue encrypt\" or ue_encrypt(). To find a row by "
			   "its value, compare ue_tag() with the result of \"ue tag\".";
	/* These three are no fault of the input. */
	if (result == UE_ERR_MEMORY || result == UE_ERR_OPENSSL || result == UE_ERR_CANCELLED)
		soft_errors = NULL;
	errsave(soft_errors, errcode(reports[result].sqlstate), errmsg("%s", ue_error_message()),
			hint != NULL ? errhint("%s", hint) : 0, errhidesecrets());
	return false;
}

void
check(ue_result result)
{
	(void) check_input(result, UE_KIND_ANY, NULL);
}

void
require_argument(FunctionCallInfo fcinfo, int argument, const char *what)
{
	if (PG_ARGISNULL(argument))
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				errmsg("the %s must not be null", what),
				errhint("If it comes from a subquery, check that the subquery finds a row."),
				errhidesecrets());
}

void
fill_with_random(void *bytes, size_t size)
{
	if (!pg_strong_random(bytes, size))
		ereport(ERROR, errcode(ERRCODE_SYSTEM_ERROR), errmsg("could not generate random bytes"),
				errhidesecrets());
}
