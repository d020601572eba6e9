package rtps

// Withdrawn returns the participant or endpoint that a sample of SPDP or SEDP
// disposes or unregisters. Stacks name it by a key hash, by a serialized key,
// or by its whole announcement. The payload must be the whole sample.
func (d *Data) Withdrawn() (GUID, bool) {
	if d.Status()&3 == 0 {
		return GUID{}, false
	}
	if list, err := discoveryParams(d.Payload); err == nil {
		if v, ok := list.find(keyParam(d.Writer), 16); ok {
			return GUIDFrom([16]byte(v)), true
		}
	}
	hash, ok := d.KeyHash()
	return GUIDFrom(hash), ok
}

// Withdrawal returns the sample with which a discovery writer disposes a
// participant or an endpoint.
func Withdrawal(writer EntityID, seq int64, gone GUID) Data {
	var qos listWriter
	qos.guid(paramKeyHash, gone)
	qos.bytes(paramStatus, []byte{0, 0, 0, 3})
	key := newList(nil)
	key.guid(keyParam(writer), gone)
	return Data{Writer: writer, Seq: seq, InlineQoS: Params{Bytes: qos.end()}, Payload: key.end(), Key: true}
}

// keyParam returns the parameter that holds the key of a discovery writer's samples.
func keyParam(writer EntityID) uint16 {
	if writer == ParticipantsWriter || writer == SecureParticipantsWriter {
		return paramParticipantGUID
	}
	return paramEndpointGUID
}
