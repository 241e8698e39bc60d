/* The lists, as the other C files read and move them. */
#ifndef LOD_LISTS_H
#define LOD_LISTS_H

#include "layout.h"

static inline uint64_t lod_place(int32_t list, uint32_t position) { return (uint64_t)list << 32 | position; }
static inline uint32_t lod_size(const lod_list *list) { return list->ends[LOD_RUNS - 1]; }

static inline int64_t lod_id(const lod_list *list, uint32_t position) {
    return list->wide ? ((const int64_t *)list->ids)[position] : ((const uint32_t *)list->ids)[position];
}

static inline int64_t lod_id_at(const lod_store *store, uint64_t place) {
    return lod_id(&store->lists[place >> 32], (uint32_t)place);
}

static inline void lod_prefetch_id(const lod_list *list, uint32_t position) {
    LOD_PREFETCH((const uint32_t *)list->ids + ((size_t)position << (list->wide != 0)));
}

/* Moves a list to new memory of its own. */
int lod_reallocate(lod_list *list, size_t code_size, size_t capacity, size_t outlier_capacity, int wide);

/* ---- idmap.c: all but lod_map_reserve do nothing without a map ---- */

int lod_map_reserve(lod_store *store, int64_t extra);
void lod_map_add(lod_idmap *map, int64_t id, int32_t list, uint32_t position);
void lod_map_move(lod_idmap *map, int64_t id, int32_t list, uint32_t position);
void lod_map_remove(lod_idmap *map, int64_t id, int32_t list);
void lod_map_drop(lod_store *store);

#endif
