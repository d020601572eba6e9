package sealed

// A History is how full a hidden writer's is.
type History uint8

// The states of a history.
const (
	Untold  History = iota // nothing shows
	Roomy                  // it holds all that is not acknowledged
	Filling                // it may have become full
	Full
)

// beats counts the data in a row that a heartbeat has followed.
type beats struct {
	run   int
	since bool // one has come since the last data
	// Where whole messages are encrypted: the last one's length, and that of one with no heartbeat.
	last, bare int
}

// data takes the next data, and returns what the run says of the writer's history.
func (b *beats) data() History {
	// A heartbeat that is due by time may come just after one that is due by bytes.
	const sure = 3
	if b.run = min(b.run+1, sure); !b.since {
		b.run = 0
	}
	switch b.since = false; b.run {
	case 0:
		return Roomy
	case sure:
		return Full
	}
	return Filling
}

// message is data, where a heartbeat shows only as a step in the length of samples that keep their size.
func (b *beats) message(length int) History {
	step := length == b.last-heartbeat
	switch b.last = length; {
	case step:
		b.bare, b.run = length, 0
		return Filling // sizes that vary take such a step by chance
	case b.bare == 0 || length != b.bare && length != b.bare+heartbeat:
		b.bare = 0
		return Untold
	}
	b.since = length != b.bare
	return b.data()
}
