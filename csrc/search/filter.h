/* Asks a FAISS IDSelector about stored ids. */
#ifndef LOD_FILTER_H
#define LOD_FILTER_H

#include "lists/lists.h"

int lod_is_member(const lod_filter *filter, int64_t id);
/* Returns how many of `count` vectors from `first` pass. `masks`, if given, gets a bit for each. */
uint32_t lod_filter_list(const lod_filter *filter, const lod_list *list, uint32_t first, uint32_t count,
                         uint32_t *masks);

#endif
