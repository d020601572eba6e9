// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The numbers of the RTPS wire format.
#pragma once

#define RTPS_MAGIC 0x52545053
#define RTPS_HEADER 20
#define RTPS_PREFIX 8 // where the header holds the sender's GUID prefix

enum {
	PAD = 0x01,
	ACKNACK = 0x06,
	HEARTBEAT = 0x07,
	GAP = 0x08,
	INFO_TS = 0x09,
	INFO_SRC = 0x0c,
	INFO_DST = 0x0e,
	NACK_FRAG = 0x12,
	HEARTBEAT_FRAG = 0x13,
	DATA = 0x15,
	DATA_FRAG = 0x16,
};
