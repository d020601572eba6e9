package pipeline

import "github.com/shaperd/shaperd/rtps"

// A survey is what a first pass over a message finds.
type survey struct {
	whole     bool      // it must not be taken apart
	sealed    bool      // its writer's payload may be encrypted
	discovery bool      // it holds something of a builtin writer's
	control   bool      // or that, or an acknowledgement
	goodbye   bool      // or the withdrawal of a writer or a participant
	user      bool      // it holds something of an application's writer
	writer    rtps.GUID // the first such
}

func surveyOf(m rtps.Message) (v survey) {
	v.whole = m.Opaque()
	for sub, ok := m.Next(); ok; sub, ok = m.Next() {
		var err error
		sealed := false
		switch sub.Kind {
		case rtps.KindData, rtps.KindDataFrag:
			var d rtps.Data
			d, err = rtps.ParseData(sub)
			sealed = err == nil && d.Sealed()
		case rtps.KindHeartbeat:
			_, err = rtps.ParseHeartbeat(sub)
		case rtps.KindGap:
			_, err = rtps.ParseGap(sub)
		case rtps.KindAckNack, rtps.KindNackFrag:
			v.control = true
			continue
		case rtps.KindHeartbeatFrag:
		default:
			continue
		}
		guid, ok := sub.Writer()
		switch {
		case err != nil || !ok:
			return survey{whole: true}
		case guid.Entity.Builtin():
			_, _, goodbye := withdrawal(&sub)
			v.discovery, v.control, v.goodbye = true, true, v.goodbye || goodbye
		case !v.user || sealed && !v.sealed:
			v.user, v.writer, v.sealed = true, guid, sealed
		}
	}
	return v
}
