#include "tag.h"
#include "term.h"

ue_result
tag_read(ue_tag_info *tag, ue_bytes head)
{
	const uint8_t *start = ((const stored_ciphertext *) head.data)->body;
	const stored_tag *stored = (const stored_tag *) start;
	ue_bytes label = {stored->label, stored->label_size};

	if (head.size < sizeof(stored_ciphertext) + STORED_TAG_SIZE(label.size))
		return FAIL(UE_ERR_DAMAGED, "the ciphertext is cut off within its tag");
	if (load16(stored->label + label.size) != crc16(start, sizeof *stored + label.size) ||
		!label_is_valid(label))
		return FAIL(UE_ERR_DAMAGED, "the ciphertext's tag or label is damaged");
	memcpy(tag->tag, stored->tag, UE_TAG_BYTES);
	memcpy(tag->label, label.data, label.size);
	tag->label[label.size] = 0;
	return UE_OK;
}

void
tag_write(uint8_t *ciphertext, const ue_tag_info *tag)
{
	uint8_t *start = ((stored_ciphertext *) ciphertext)->body;
	stored_tag *stored = (stored_tag *) start;
	ue_bytes label = label_of(tag);

	stored->label_size = (uint8_t) label.size;
	memcpy(stored->tag, tag->tag, UE_TAG_BYTES);
	/* The tag is there to be seen. */
	DECLASSIFY(stored->tag, UE_TAG_BYTES);
	memcpy(stored->label, label.data, label.size);
	store16(stored->label + label.size, crc16(start, sizeof *stored + label.size));
}

ue_result
copy_with_tag(ue_buffer *copy, ue_bytes ciphertext, const ue_tag_info *tag)
{
	layout old;

	*copy = (ue_buffer){0};
	TRY(read_whole(&old, UE_KIND_CIPHERTEXT, ciphertext));

	layout l = value_layout(&old.info, tag != NULL ? STORED_TAG_SIZE(label_of(tag).size) : 0);

	TRY(buffer_allocate(copy, l.info.size));
	write_header(copy->data, &l);
	if (tag != NULL)
		tag_write(copy->data, tag);
	memcpy(copy->data + l.blocks_at, (const uint8_t *) ciphertext.data + old.blocks_at,
		   l.info.size - l.blocks_at);
	return UE_OK;
}

ue_result
ue_inspect_tag(ue_tag_info *info, ue_bytes head)
{
	layout l;

	*info = (ue_tag_info){0};
	TRY(read_header(&l, UE_KIND_CIPHERTEXT, head));
	return l.tag_size > 0 ? tag_read(info, head) : UE_OK;
}

ue_result
ue_untag(ue_buffer *untagged, ue_bytes ciphertext)
{
	return copy_with_tag(untagged, ciphertext, NULL);
}
