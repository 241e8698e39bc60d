/* Rescoring: scores from full codes, for the few vectors whose heads came near the best. */
#ifndef LOD_RESCORE_H
#define LOD_RESCORE_H

#include "state.h"

/* A vector to rescore for a query, and where its score goes. */
typedef struct {
    const lod_query_state *state;
    uint64_t location;
    float *score;
} lod_rescoring_job;

typedef struct {
    const lod_request *request;
    int are_heads_cold; /* other queries' scans have come between */
    /* Under L2, the query as it meets one list. */
    const lod_probe *probe;
    float uncoded;  /* the squared distance from the centroid outside the coded directions */
    float trim;     /* undoes what the rounded matrix did to the length of q - c */
    float *shifted; /* q - c */
    float *toward;  /* what multiplies a code's levels or values */
    /* A product code's codewords, [codebook][LOD_WORDS][pitch], so that each is read in one piece. */
    float *codewords;
    size_t pitch;
    /* A group of candidates: their padded codes, and a row of levels or of values for each. */
    uint8_t *codes;
    int16_t *levels;
    float *values;
    /* Scratch. */
    float *steps, *restored, *zeros;
    int16_t *quantized;
} lod_rescorer;

void lod_rescorer_take(lod_rescorer *rescorer, lod_arena *arena, const lod_request *request);
/* The standard deviation of what the tail adds to a unit vector's product with `rotated`, less `centroid`. */
float lod_head_error(const lod_rescorer *rescorer, const float *rotated, const float *centroid);
/* Once the LUT is built: sets the head's error, and readies `rotated` for rescoring. */
void lod_prepare_rescoring(const lod_rescorer *rescorer, lod_query_state *state);
/* Writes result scores. In a stretched space, only with `is_final` is an L2 score the distance to the decoded
 * vector. */
void lod_rescore(lod_rescorer *rescorer, const lod_query_state *state, const uint64_t *locations, int count,
                 int is_final, float *scores);
/* The same for any queries. */
void lod_run_rescoring_jobs(lod_rescorer *rescorer, const lod_rescoring_job *jobs, int count, int is_final);

#endif
