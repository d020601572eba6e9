// Package pollapi serves the routes under /v1/poll/: on the control socket, for
// any subscriber and for publishers, and on poll.listen, for the caller alone.
//
// An answer is the subscription's state, with a Shaperd-Poll header. A refusal is
// {"error": "..."}, with the status:
//
//   - 400 or 413 for a bad parameter, or a body over 4 KiB;
//   - 403 from outside poll.allow or from a web page, or for what only the socket may ask;
//   - 429 over 200 requests a second from one address, or 2,000 from all;
//   - 503 if it is recorded but not yet in force, so that a retry needs the same id;
//   - 507 if the table is full.
//
// poll.listen keeps 16 connections for each address and 256 in all, and a request has 5 s to arrive.
package pollapi
