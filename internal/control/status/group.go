package status

import (
	"cmp"
	"slices"
	"strings"
)

// A Group is what ROS takes for one thing: a topic, or all the topics of a service
// or an action. Its Topic is their sum, and has a DDSName only for a KindTopic.
type Group struct {
	Topic
	Parts []Topic // none for a KindTopic
}

// Groups folds the topics of each service and action into one, in the order of
// their first parts.
func Groups(topics []Topic) []Group {
	type key struct {
		kind Kind
		name string
	}
	groups, index := make([]Group, 0, len(topics)), map[key]int{}
	for _, t := range topics {
		kind, name := Classify(t.DDSName)
		if t.Kind, t.ROSType = kind, ROSType(t.Type); kind == KindTopic {
			groups = append(groups, Group{Topic: t})
			continue
		}
		i, ok := index[key{kind, name}]
		if !ok {
			i, index[key{kind, name}] = len(groups), len(groups)
			groups = append(groups, Group{Topic: Topic{Name: name, Kind: kind, Idle: true, Nodes: []string{}}})
		}
		groups[i].add(t)
	}
	return groups
}

func (g *Group) add(t Topic) {
	g.Parts = append(g.Parts, t)
	// An action's status and its service for cancelling have types that all actions share.
	if !strings.HasPrefix(t.ROSType, "action_msgs/") {
		g.Type, g.ROSType = cmp.Or(g.Type, t.Type), cmp.Or(g.ROSType, t.ROSType)
	}
	g.Reliable, g.Idle, g.Writers = g.Reliable || t.Reliable, g.Idle && t.Idle, max(g.Writers, t.Writers)
	g.Controller, g.Rule = cmp.Or(g.Controller, t.Controller), cmp.Or(g.Rule, t.Rule)
	g.Nodes, g.Acknowledgements = Union(g.Nodes, t.Nodes...), g.Acknowledgements.Or(t.Acknowledgements)
	g.Add(t.Traffic)
	for _, sub := range t.Subscribers {
		g.AddSubscriber(sub)
	}
}

// AddSubscriber adds a subscriber, or sums it into the one that has its link and address.
func (t *Topic) AddSubscriber(sub Subscriber) {
	i, found := slices.BinarySearchFunc(t.Subscribers, sub, func(a, b Subscriber) int {
		return cmp.Or(cmp.Compare(a.Link, b.Link), cmp.Compare(a.Address, b.Address))
	})
	if !found {
		t.Subscribers = slices.Insert(t.Subscribers, i, Subscriber{Link: sub.Link, Address: sub.Address, Nodes: []string{}})
	}
	s := &t.Subscribers[i]
	s.Polled, s.Remaining, s.Controlled = s.Polled || sub.Polled, max(s.Remaining, sub.Remaining), s.Controlled || sub.Controlled
	s.Nodes, s.Acknowledgements = Union(s.Nodes, sub.Nodes...), s.Acknowledgements.Or(sub.Acknowledgements)
	s.SilentSeconds = max(s.SilentSeconds, sub.SilentSeconds)
	s.Add(sub.Traffic)
}

// Union adds names to a sorted set, which it may change. It leaves out the empty name.
func Union(set []string, names ...string) []string {
	for _, name := range names {
		if i, found := slices.BinarySearch(set, name); !found && name != "" {
			set = slices.Insert(set, i, name)
		}
	}
	return set
}

// Services returns the services and actions that topics belong to.
func Services(topics []Topic) []Service {
	services := []Service{}
	for _, g := range Groups(topics) {
		if g.Kind == KindTopic {
			continue
		}
		s := Service{Name: g.Name, Kind: g.Kind, ROSType: g.ROSType, Nodes: g.Nodes, Idle: g.Idle, Traffic: g.Traffic}
		for _, part := range g.Parts {
			s.DDSNames = append(s.DDSNames, part.DDSName)
		}
		services = append(services, s)
	}
	slices.SortStableFunc(services, func(a, b Service) int { return cmp.Compare(a.Name, b.Name) })
	return services
}
