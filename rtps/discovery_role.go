package rtps

// A Role is a participant's part in Fast DDS's discovery through servers.
type Role uint8

// The roles.
const (
	RoleSimple      Role = iota // it finds its peers itself, as RTPS has it
	RoleClient                  // it exchanges discovery only with servers
	RoleSuperClient             // a client that is told of every endpoint, not only of those that match its own
	RoleServer                  // it passes on the announcements of its clients
)

// Client reports whether it is either kind of client.
func (r Role) Client() bool { return r == RoleClient || r == RoleSuperClient }

// Fast DDS states the role among a participant's properties.
const roleProperty = "PARTICIPANT_TYPE"

var (
	roles     = map[string]Role{"CLIENT": RoleClient, "SUPER_CLIENT": RoleSuperClient, "SERVER": RoleServer, "BACKUP": RoleServer}
	roleNames = map[Role]string{RoleClient: "CLIENT", RoleSuperClient: "SUPER_CLIENT", RoleServer: "SERVER"}
)

// role reads a list of properties. One that is malformed spoils nothing else.
func (c cdr) role() Role {
	for n := c.uint32(); n > 0 && !c.short; n-- {
		if name, value := c.string(), c.string(); name == roleProperty {
			return roles[value]
		}
	}
	return RoleSimple
}

func (l *listWriter) role(r Role) {
	if name, ok := roleNames[r]; ok {
		l.bytes(paramProperties, appendString(appendString(littleEndian.append32(nil, 1), roleProperty), name))
	}
}

// Identify adds to a sample's inline QoS, which must be little-endian, the key
// and the origin without which a discovery server ignores it.
func (d *Data) Identify(from Prefix, key GUID) {
	var qos listWriter
	if _, ok := d.KeyHash(); !ok {
		qos.guid(paramKeyHash, key)
	}
	for old := d.InlineQoS; ; {
		id, value, ok := old.Next()
		if !ok {
			break
		}
		qos.bytes(id, value)
	}
	writer := GUID{from, d.Writer}.Bytes()
	identity := littleEndian.appendSeq(writer[:], d.Seq)
	qos.bytes(paramSampleIdentity, identity)
	qos.bytes(paramVendorSampleIdentity, identity)
	d.InlineQoS = Params{Bytes: qos.end()}
}
