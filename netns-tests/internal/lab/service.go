package lab

import "time"

// Service is a ROS 2 service: two topics that all its clients share. Every
// client's reader gets every reply, and keeps those to its own requests.
type Service struct {
	Request, Reply Topic
}

// NewService returns a service with ROS 2's names and default QoS.
func NewService(name string, requestSize, replySize int) Service {
	return Service{
		Request: Topic{Name: "rq/" + name + "Request", Size: requestSize, Reliable: true, Depth: 10, Related: true},
		Reply:   Topic{Name: "rr/" + name + "Reply", Size: replySize, Reliable: true, Depth: 10, Related: true},
	}
}

// Server starts a node that answers each request.
func (h *Host) Server(stack Stack, s Service) *Peer {
	h.net.t.Helper()
	s.Request.ReplyOn = s.Reply.Name
	return h.Peer(Node{Stack: stack, Pub: []Topic{s.Reply}, Sub: []Topic{s.Request}})
}

// Client is a node that calls a service.
type Client struct {
	*Peer
	service Service
}

// Client starts a node that makes hz calls a second when told to Call.
func (h *Host) Client(stack Stack, s Service, hz float64) *Client {
	h.net.t.Helper()
	s.Request.Hz = hz
	return &Client{h.Peer(Node{Stack: stack, Pub: []Topic{s.Request}, Sub: []Topic{s.Reply}}), s}
}

// ConnectService is Connect in both directions, for each client.
func ConnectService(server *Peer, clients ...*Client) {
	server.net.t.Helper()
	for _, client := range clients {
		Connect(client.Peer, server)
		Connect(server, client.Peer)
	}
}

// Call starts count more calls, or Forever, none of which waits for an answer.
func (c *Client) Call(count int) {
	c.net.t.Helper()
	c.Write(c.service.Request, count)
}

// Answers returns the replies to this client's calls so far. Each has its
// call's Seq, and its Age is the round trip.
func (c *Client) Answers() Samples {
	c.net.t.Helper()
	return c.Samples(c.service.Reply).From(c.Peer)
}

// AwaitAnswers waits until count calls are answered, or for the timeout, and
// returns the answers. The caller judges them.
func (c *Client) AwaitAnswers(count int, timeout time.Duration) Samples {
	c.net.t.Helper()
	Within(timeout, func() bool { return len(c.Answers()) >= count })
	return c.Answers()
}
