#include "filter.h"

int lod_is_member(const lod_filter *filter, int64_t id) {
    if (filter->labels && (id < 0 || id >= filter->label_count))
        return 0;
    int64_t label = (int64_t)((uint64_t)(filter->labels ? filter->labels[id] : id) + filter->shift);
    if (filter->range)
        return label >= filter->range[0] && label < filter->range[1];
    return filter->is_member(filter->context, label);
}

void lod_apply_filter(const lod_filter *filter, const int64_t *ids, int64_t count, uint8_t *are_members) {
    for (int64_t i = 0; i < count; i++)
        are_members[i] = (uint8_t)lod_is_member(filter, ids[i]);
}

/* A range rules out a block of 32-bit ids at once, in a loop that compiles to vector instructions. */
static int is_out_of_range(const lod_filter *filter, const lod_list *list, uint32_t first) {
    if (!filter->range || filter->labels || filter->shift || list->wide)
        return 0;
    int64_t low = LOD_MAX(filter->range[0], 0), end = LOD_MIN(filter->range[1], (int64_t)UINT32_MAX + 1);
    if (low >= end)
        return 1;
    uint32_t start = (uint32_t)low, last = (uint32_t)(end - 1 - low), is_inside = 0;
    const uint32_t *ids = (const uint32_t *)list->ids + first;
    for (int i = 0; i < LOD_BLOCK; i++)
        is_inside |= ids[i] - start <= last;
    return !is_inside;
}

uint32_t lod_filter_list(const lod_filter *filter, const lod_list *list, uint32_t first, uint32_t count,
                         uint32_t *masks) {
    uint32_t passed = 0;
    for (uint32_t done = 0; done < count; done += LOD_BLOCK) {
        uint32_t block = 0, size = LOD_MIN(count - done, LOD_BLOCK);
        if (size < LOD_BLOCK || !is_out_of_range(filter, list, first + done))
            for (uint32_t i = 0; i < size; i++)
                if (lod_is_member(filter, lod_id(list, first + done + i))) {
                    block |= 1u << i;
                    passed++;
                }
        if (masks)
            *masks++ = block;
    }
    return passed;
}
