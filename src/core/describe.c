/* An object's public facts, as JSON.  Every string in it but a label is hex or a fixed name. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "tag.h"

/* Room for an object's own fields, and as much again for a label or each key of a set. */
#define ROOM ((size_t) 512)

static void __attribute__((format(printf, 2, 3))) append(ue_buffer *json, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	json->size += (size_t) vsnprintf((char *) json->data + json->size, ROOM / 2, format, arguments);
	va_end(arguments);
}

static void
append_name(ue_buffer *json, const char *prefix, const ue_key_name *key)
{
	ue_key_text printed = ue_key_to_text(key);

	append(json,
		   "\"%skeyring\": \"%s\", \"%sepoch\": %u, \"%skey_id\": \"%s\", \"%ssuite\": \"%s\"",
		   prefix, printed.keyring, prefix, key->epoch, prefix, printed.id, prefix,
		   ue_suite_name(key->suite));
	if (ue_authenticates(key->suite))
		append(json, ", \"%sauthenticated\": true", prefix);
}

static void
append_key(ue_buffer *json, const ue_secret_key *key)
{
	append_name(json, "", &key->name);
	if (key->chain.length > 0)
		append(json, ", \"tag_steps\": %zu", key->chain.length - 1);
}

static void
append_keys(ue_buffer *json, const ue_keyset *keys)
{
	const ue_secret_key *newest;

	if (ue_keyset_newest(&newest, keys) == UE_OK)
	{
		append_key(json, newest);
		append(json, ", ");
	}
	append(json, "\"keys\": [");
	for (size_t i = 0; i < ue_keyset_count(keys); i++)
	{
		append(json, i == 0 ? "{" : ", {");
		append_key(json, ue_keyset_at(keys, i));
		append(json, "}");
	}
	append(json, "]");
}

static void
append_tag(ue_buffer *json, const ue_tag_info *tag)
{
	append(json, ", \"label\": \"");
	for (const char *c = tag->label; *c != 0; c++)
		append(json, "%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
	append(json, "\", \"tag\": \"" UE_TAG_PREFIX);
	for (size_t i = 0; i < UE_TAG_BYTES; i++)
		append(json, "%02x", tag->tag[i]);
	append(json, "\"");
}

static void
append_facts(ue_buffer *json, const ue_info *info, ue_bytes object)
{
	layout l;
	ue_tag_info tag;

	append_name(json, "", &info->key);
	if (info->kind == UE_KIND_TOKEN)
	{
		append(json, ", \"token_type\": \"%s\", ",
			   info->token_type == UE_TOKEN_COMPACT ? "compact" : "public");
		append_name(json, "old_", &info->old_key);
	}
	if (info->kind == UE_KIND_CIPHERTEXT)
		append(json,
			   ", \"mode\": \"%s\", \"padded_bytes\": %u, \"variance\": %" PRIu64
			   ", \"updates_left\": %u",
			   info->mode == UE_MODE_FULL ? "full" : "envelope", info->padded_size, info->variance,
			   info->updates_left);
	if (info->kind == UE_KIND_TOKEN && info->token_type == UE_TOKEN_COMPACT &&
		read_header(&l, UE_KIND_TOKEN, object) == UE_OK && l.tags != TAG_IS_KEPT)
		append(json, ", \"tags\": \"%s\"", l.tags == TAG_IS_MOVED ? "moved" : "refused");
	if (info->kind == UE_KIND_CIPHERTEXT && ue_inspect_tag(&tag, object) == UE_OK &&
		tag.label[0] != 0)
		append_tag(json, &tag);
	append(json, ", \"bytes\": %zu", info->size);
}

ue_result
ue_describe(ue_buffer *json, ue_bytes object)
{
	ue_keyset *keys = NULL;
	ue_info info;

	*json = (ue_buffer){0};
	TRY(ue_inspect(&info, UE_KIND_ANY, object));
	TRY(info.kind == UE_KIND_SECRET_KEY ? ue_keyset_load(&keys, object)
										: ue_validate(info.kind, object));

	for (size_t i = 0; keys != NULL && i < ue_keyset_count(keys); i++)
	{
		const ue_secret_key *key = ue_keyset_at(keys, i);

		info.version =
			max_size(info.version, secret_key_layout(&key->name, key->chain.length).info.version);
	}

	ue_result result =
		buffer_allocate(json, ROOM * (3 + (keys == NULL ? 0 : ue_keyset_count(keys))));

	if (result == UE_OK)
	{
		json->size = 0;
		append(json, "{\"kind\": \"%s\", \"format\": %u, ", ue_kind_name(info.kind), info.version);
		if (keys != NULL)
			append_keys(json, keys);
		else
			append_facts(json, &info, object);
		append(json, "}");
	}
	ue_keyset_free(keys);
	return result;
}
