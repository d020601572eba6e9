// Package socketapi is the daemon's API, HTTP and JSON on a Unix socket, and the
// client that the commands use.
//
// The socket's mode is 0660. One that a crash left is replaced, and a live one stops a
// second daemon before it touches the network. It serves 256 connections at once, takes
// bodies of up to 16 KiB, and closes one that is idle or slow for 10 s. The data path has
// 5 s to answer, or 30 s for a reload.
package socketapi
