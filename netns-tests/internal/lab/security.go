package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Protection is what a DDS Security governance file asks of every topic.
type Protection string

// The protections.
const (
	Unprotected Protection = ""
	// SROS2 is the default of "ros2 security": messages are signed, and discovery,
	// submessages and payloads encrypted.
	SROS2 Protection = "sros2"
	// Signed signs all of those and hides nothing.
	Signed Protection = "signed"
	// Submessages is SROS2 with nothing around the whole message.
	Submessages Protection = "submessages"
	// Messages encrypts each message as a whole, and so hides even its submessages' lengths.
	Messages Protection = "messages"
	// Payloads encrypts the samples' bytes alone.
	Payloads Protection = "payloads"
)

// Protections lists every protection but none.
var Protections = []Protection{SROS2, Signed, Submessages, Messages, Payloads}

// The protection kinds of discovery, messages, submessages and payloads.
var protectionKinds = map[Protection][4]string{
	SROS2:       {"ENCRYPT", "SIGN", "ENCRYPT", "ENCRYPT"},
	Signed:      {"SIGN", "SIGN", "SIGN", "SIGN"},
	Submessages: {"ENCRYPT", "NONE", "ENCRYPT", "ENCRYPT"},
	Messages:    {"ENCRYPT", "ENCRYPT", "NONE", "NONE"},
	Payloads:    {"NONE", "NONE", "NONE", "ENCRYPT"},
}

const domains = "<domains><id_range><min>0</min><max>230</max></id_range></domains>"

const governance = `<?xml version="1.0" encoding="UTF-8"?>
<dds><domain_access_rules><domain_rule>` + domains + `
<allow_unauthenticated_participants>false</allow_unauthenticated_participants>
<enable_join_access_control>true</enable_join_access_control>
<discovery_protection_kind>%[1]s</discovery_protection_kind>
<liveliness_protection_kind>%[1]s</liveliness_protection_kind>
<rtps_protection_kind>%[2]s</rtps_protection_kind>
<topic_access_rules><topic_rule><topic_expression>*</topic_expression>
<enable_discovery_protection>%[5]t</enable_discovery_protection>
<enable_liveliness_protection>%[5]t</enable_liveliness_protection>
<enable_read_access_control>true</enable_read_access_control>
<enable_write_access_control>true</enable_write_access_control>
<metadata_protection_kind>%[3]s</metadata_protection_kind>
<data_protection_kind>%[4]s</data_protection_kind>
</topic_rule></topic_access_rules></domain_rule></domain_access_rules></dds>
`

const permissions = `<?xml version="1.0" encoding="UTF-8"?>
<dds><permissions><grant name="lab"><subject_name>CN=node</subject_name>
<validity><not_before>2020-01-01T00:00:00</not_before><not_after>2037-01-01T00:00:00</not_after></validity>
<allow_rule>` + domains + `
<publish><topics><topic>*</topic></topics></publish>
<subscribe><topics><topic>*</topic></topics></subscribe>
</allow_rule><default>DENY</default></grant></permissions></dds>
`

// The files are named as in a ROS 2 enclave, but for one authority in both roles.
const makeKeys = `set -e
new="req -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
openssl $new -x509 -days 1 -subj /CN=lab -keyout ca.key -out ca.pem
openssl $new -subj /CN=node -keyout key.pem | openssl x509 -req -days 1 -set_serial 1 -CA ca.pem -CAkey ca.key -out cert.pem
for f in governance permissions; do openssl smime -sign -text -signer ca.pem -inkey ca.key -in $f.xml -out $f.p7s; done`

func (n *Network) enclave() string { return filepath.Join(n.Dir, "enclave") }

// Secure makes every node that starts from now on use DDS Security, with keys
// that go with the network. Call it once.
func (n *Network) Secure(p Protection) {
	n.t.Helper()
	if p == Unprotected {
		return
	}
	k, ok := protectionKinds[p]
	if !ok {
		n.t.Fatalf("unknown protection %q: want one of %v", p, Protections)
	}
	n.check(os.Mkdir(n.enclave(), 0o700), "make the folder for keys")
	for name, text := range map[string]string{
		"governance.xml":  fmt.Sprintf(governance, k[0], k[1], k[2], k[3], k[0] != "NONE"),
		"permissions.xml": permissions,
	} {
		n.check(os.WriteFile(filepath.Join(n.enclave(), name), []byte(text), 0o600), "write "+name)
	}
	cmd := exec.Command("sh", "-c", makeKeys)
	cmd.Dir = n.enclave()
	if out, err := cmd.CombinedOutput(); err != nil {
		n.t.Fatalf("make keys, which needs openssl: %v\n%s", err, strings.TrimSpace(string(out)))
	}
}

// securityArguments returns a peer's options for the network's keys, if it has any.
func (n *Network) securityArguments() []string {
	if _, err := os.Stat(n.enclave()); err != nil {
		return nil
	}
	return []string{"--enclave", n.enclave()}
}
