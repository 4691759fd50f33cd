/* Which of the asker's items did most for each winner.
 *
 * A winner's score is the sum of its holders' votes. Each vote is shared out among the items that
 * made that user a voter, and the items with the most credit are the reasons. */
#pragma once

#include "recommend/winners.h"

ds_status find_reasons(election *e, const ballot *b, item_source source);
