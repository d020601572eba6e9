package rtps

import (
	"bytes"
	"testing"
)

func TestRoleAndSecurityRoundTrip(t *testing.T) {
	for role := RoleSimple; role <= RoleServer; role++ {
		sent := Participant{Header: Header{Prefix: Prefix{1}}, Role: role, Secured: role.Client()}
		if got, err := ParseParticipant(sent.AppendPayload(nil)); err != nil || got.Role != role || got.Secured != sent.Secured {
			t.Errorf("role %d: %+v, %v", role, got, err)
		}
	}
}

func TestMalformedPropertiesSpoilNothing(t *testing.T) {
	l := newList(nil)
	l.guid(paramParticipantGUID, GUID{Prefix{1}, EntityParticipant})
	l.words(paramProperties, 1<<31, 1<<31)
	if got, err := ParseParticipant(l.end()); err != nil || got.Role != RoleSimple {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestIdentifyKeepsAWithdrawal(t *testing.T) {
	gone := GUID{Prefix{1}, EntityParticipant}
	d := Withdrawal(ParticipantsWriter, 3, gone)
	d.Identify(gone.Prefix, gone)
	if got, ok := d.Withdrawn(); !ok || got != gone {
		t.Errorf("it withdraws %v, %v", got, ok)
	}
	want := []byte{1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0xc2, 0, 0, 0, 0, 3, 0, 0, 0}
	for _, id := range []uint16{0x0083, 0x800f} {
		if got, _ := d.InlineQoS.find(id, 0); !bytes.Equal(got, want) {
			t.Errorf("parameter %#x is %x", id, got)
		}
	}
}
