package matrix

import (
	"fmt"
	"strconv"
)

// A RoomVersion holds what differs between room versions, as far as lethe is
// concerned. [LookupRoomVersion] knows versions 1 to 12. A host describes any
// other by copying the nearest and changing its ID and the fields that differ.
// See https://spec.matrix.org/latest/rooms/#complete-list-of-room-versions.
type RoomVersion struct {
	ID string // empty only in the zero value, which no rule accepts

	HashedEventIDs  bool // from 3: an event's ID is its reference hash
	URLSafeEventIDs bool // from 4: in the URL-safe base64 alphabet

	FloatLevels      bool // up to 5: a power level may be a float
	StringLevels     bool // up to 9: a power level may be a string
	CreatorIsSender  bool // from 11: the create event's sender, not content.creator
	CreatorsOutrank  bool // from 12: creators outrank every level
	RedactsInContent bool // from 11: a redaction names its target in content

	// What survives a redaction.
	KeepAliases          bool // up to 5: aliases in m.room.aliases
	KeepAllow            bool // from 8: allow in m.room.join_rules
	KeepAuthorisingUser  bool // from 9: join_authorised_via_users_server
	KeepLegacyKeys       bool // up to 10: origin, membership and prev_state at top level
	KeepCreateContent    bool // from 11: everything in m.room.create
	KeepInviteLevel      bool // from 11: invite in m.room.power_levels
	KeepThirdPartySigned bool // from 11: third_party_invite.signed
}

// LookupRoomVersion returns the rules of room versions "1" to "12". The error
// for any other is 400 M_UNSUPPORTED_ROOM_VERSION.
func LookupRoomVersion(id string) (RoomVersion, error) {
	n, err := strconv.Atoi(id)
	if err != nil || n < 1 || n > 12 || strconv.Itoa(n) != id {
		return RoomVersion{}, unsupportedVersion(id)
	}
	return RoomVersion{
		ID:                   id,
		HashedEventIDs:       n >= 3,
		URLSafeEventIDs:      n >= 4,
		FloatLevels:          n <= 5,
		StringLevels:         n <= 9,
		CreatorIsSender:      n >= 11,
		CreatorsOutrank:      n >= 12,
		RedactsInContent:     n >= 11,
		KeepAliases:          n <= 5,
		KeepAllow:            n >= 8,
		KeepAuthorisingUser:  n >= 9,
		KeepLegacyKeys:       n <= 10,
		KeepCreateContent:    n >= 11,
		KeepInviteLevel:      n >= 11,
		KeepThirdPartySigned: n >= 11,
	}, nil
}

// Validate returns 400 M_UNSUPPORTED_ROOM_VERSION for the zero RoomVersion.
func (v RoomVersion) Validate() error {
	if v.ID == "" {
		return unsupportedVersion("")
	}
	return nil
}

func unsupportedVersion(id string) error {
	return &Error{Status: 400, Code: "M_UNSUPPORTED_ROOM_VERSION", Message: fmt.Sprintf("unknown room version %q", id)}
}
