// Package reliability keeps RTPS's reliable protocol true while samples are
// delayed, recut and skipped on their way from a writer to its readers.
//
// It is a pure state machine. Its events are what writers and readers send, and
// what has left or been skipped. Its actions are heartbeats and GAPs, given to a
// Wire, and repairs, given to a Backlog. Time is an argument.
//
// # Heartbeats
//
// A reliable reader asks for what it lacks when it hears a heartbeat. A writer's
// heartbeats are held until their data has left, and readers are asked as soon as
// a sample has. No count is ever above the writer's, since a Fast DDS reader would
// then ignore that writer even after shaperd has gone. Heartbeats that wait together
// become one, and only the counts that this saves are spent on questions.
//
// # Repair
//
//   - A lost fragment costs one fragment, from the store's cache. Samples stay there
//     until they are acknowledged, or store lets them go; then the writer supplies the bytes.
//   - A NACK_FRAG always reaches the writer too. Its answer brings the next heartbeat
//     and any bytes that the cache lacks, and the rest of it is discarded.
//   - A sample that has left is repaired even if the writer's history has given it
//     up: for 500 ms, or one and a half round trips.
//   - Repairs go up to four times, by the measured loss, so that one round is nearly
//     always enough. What went by multicast is repaired by unicast, once the writer has
//     sent anything to that reader alone.
//   - On a lossy path, a sample whose acknowledgement is overdue is sent again unasked,
//     so nothing waits for Fast DDS's 3 s heartbeat. Sparse samples of one packet are
//     repeated after 15 ms; the rest use only spare room.
//   - A Fast DDS reader of depth 1 gives up a partial sample when the next begins. For
//     such a reader each sample is settled before the next. It is asked half a round
//     trip before the sample ends, and the rest is sent twice while the answer comes.
//   - A Cyclone DDS reader asks for one partial sample in each round trip. Where several
//     are written in that time, samples are repeated in spare room.
//   - Eight or more packets lost in a row are a full socket at the reader, not noise.
//     They are repaired once, and package path slows the destination.
//
// A relay sees no requests. When the writer resends any part of a sample that the
// relay recut, it sends all that it holds of it.
package reliability
