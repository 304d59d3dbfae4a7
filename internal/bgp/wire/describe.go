package wire

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
)

// Node is a line of a message's description, with the lines below it.
type Node struct {
	Text     string `json:"text"`
	Children []Node `json:"children,omitempty"`
}

// String prints the tree, indented by two spaces a level.
func (n Node) String() string {
	var text strings.Builder
	n.print(&text, "")
	return text.String()
}

func (n Node) print(text *strings.Builder, indent string) {
	fmt.Fprintf(text, "%s%s\n", indent, n.Text)
	for _, child := range n.Children {
		child.print(text, indent+"  ")
	}
}

// add returns the new child, which stays valid until the next is added.
func (n *Node) add(format string, args ...any) *Node {
	n.Children = append(n.Children, Node{Text: fmt.Sprintf(format, args...)})
	return &n.Children[len(n.Children)-1]
}

func (n *Node) addFault(err error) {
	if err != nil {
		n.add("malformed: %v", err)
	}
}

// Describe shows a whole message, header included. Faults become nodes, and
// text from the message is quoted.
func Describe(message []byte) Node {
	length, err := MessageLength(message)
	if err == nil && length != len(message) {
		err = fmt.Errorf("the header gives length %d to %d bytes", length, len(message))
	}
	if err != nil {
		root := Node{Text: "BGP message"}
		root.addFault(err)
		return root
	}
	body := message[HeaderLength:]
	switch kind := MessageType(message); kind {
	case TypeOpen:
		return describeOpen(body)
	case TypeUpdate:
		return describeUpdate(body)
	case TypeNotification:
		return Node{Text: "BGP NOTIFICATION: " + NotificationText(body)}
	case TypeKeepalive:
		return Node{Text: "BGP KEEPALIVE"}
	case TypeRouteRefresh:
		return Node{Text: "BGP ROUTE-REFRESH"}
	default:
		return Node{Text: fmt.Sprintf("BGP message of type %d, %d bytes", kind, length)}
	}
}

func describeOpen(body []byte) Node {
	root := Node{Text: "BGP OPEN"}
	open, err := ParseOpen(body)
	if open.RouterID.IsValid() {
		root.add("AS %d, router ID %s, hold time %.0f s", open.ASN, open.RouterID, open.HoldTime.Seconds())
	}
	for _, family := range open.Families {
		root.add("family %s", family)
	}
	if restart := open.Restart; restart != nil {
		node := root.add("graceful restart: %.0f s%s%s", restart.Time.Seconds(),
			when(restart.Restarted, ", restarted"), when(restart.Notification, ", also after a notification"))
		byName := func(a, b Family) int { return strings.Compare(a.String(), b.String()) }
		for _, family := range slices.SortedFunc(maps.Keys(restart.Forwarding), byName) {
			node.add("%s%s", family, when(restart.Forwarding[family], ", forwarding kept"))
		}
	}
	for _, capability := range open.Others {
		root.add("capability %d%s", capability.Code, hexSuffix(capability.Value))
	}
	root.addFault(err)
	return root
}

func describeUpdate(body []byte) Node {
	root := Node{Text: "BGP UPDATE"}
	update, err := ParseUpdate(body, false)
	switch {
	case err != nil:
		root.addFault(err)
		return root
	case update.EndOfRIB != Family{}:
		root.add("End-of-RIB for %s", update.EndOfRIB)
		return root
	}
	for _, routes := range update.Withdrawn {
		root.add("withdraw %s", routes.Family).addRoutes(routes)
	}
	srPolicy := false
	for _, routes := range update.Announced {
		root.add("announce %s%s", routes.Family, when(routes.NextHop.IsValid(), ", next hop "+routes.NextHop.String())).addRoutes(routes)
		srPolicy = srPolicy || routes.Family.IsSRPolicy()
	}
	for _, attribute := range update.Attributes.all {
		root.addAttribute(attribute, srPolicy)
	}
	root.addFault(update.Attributes.Fault)
	return root
}

func (n *Node) addRoutes(routes Routes) {
	for _, nlri := range routes.NLRI {
		n.add("%s", nlri)
	}
	for _, skipped := range routes.Skipped {
		n.add("malformed: %s%s", skipped.Reason, hexSuffix(skipped.Bytes))
	}
	n.addFault(routes.Err)
}

func (n *Node) addAttribute(attribute attribute, srPolicy bool) {
	var read Attributes
	name, value := attribute.name(), cursor(attribute.value)
	if attribute.repeated || read.add(attribute, false) != nil {
		n.add("%s%s%s", name, when(attribute.repeated, " (repeated, ignored)"), hexSuffix(value))
		return
	}
	switch code := attribute.code; {
	case code == attrReach, code == attrUnreach, code == attrNextHop:
		return // These are shown with their routes.
	case code == attrOrigin:
		n.add("%s: %s", name, [...]string{"IGP", "EGP", "incomplete"}[read.Origin])
	case code == attrASPath:
		n.add("%s: %s", name, read.Path)
	case code == attrMED, code == attrLocalPref:
		n.add("%s: %d", name, value.uint32())
	case code == attrOriginatorID, code == attrClusterList:
		n.add("%s: %s", name, listOf(value, 4, func(id cursor) string { return id.address(4).String() }))
	case code == attrCommunities:
		n.add("%s: %s", name, listOf(value, 4, communityText))
	case code == attrExtendedCommunities:
		n.add("%s: %s", name, listOf(value, 8, extendedCommunityText))
	case code == attrTunnel && srPolicy:
		policy, err := ParseSRPolicy(value)
		node := n.add("%s: SR Policy", name)
		node.addSRPolicy(policy)
		node.addFault(err)
	default:
		n.add("%s%s%s", name, when(read.ServiceSID, " (SRv6 service SID)"), hexSuffix(value))
	}
}

func listOf(value cursor, unit int, text func(cursor) string) string {
	var words []string
	for len(value) > 0 {
		words = append(words, text(value.take(unit)))
	}
	return strings.Join(words, ", ")
}

func communityText(value cursor) string {
	if order.Uint32(value) == noAdvertise {
		return "NO_ADVERTISE"
	}
	return fmt.Sprintf("%d:%d", value.uint16(), value.uint16())
}

func extendedCommunityText(value cursor) string {
	switch kind := value.uint16(); kind {
	case targetIPv4:
		return fmt.Sprintf("route target %s:%d", value.address(4), value.uint16())
	case routeOriginIPv4:
		return fmt.Sprintf("route origin %s:%d", value.address(4), value.uint16())
	case targetTwoOctetAS:
		return fmt.Sprintf("route target %d:%d", value.uint16(), value.uint32())
	case targetFourOctetAS:
		return fmt.Sprintf("route target %d:%d", value.uint32(), value.uint16())
	case colorCommunity:
		colorOnly := value.uint16() >> 14
		return fmt.Sprintf("color %d (CO %02b)", value.uint32(), colorOnly)
	default:
		return fmt.Sprintf("%04x:%x", kind, []byte(value))
	}
}

func (n *Node) addSRPolicy(policy *SRPolicy) {
	if policy.PolicyName != "" {
		n.add("policy name %q", policy.PolicyName)
	}
	if policy.Name != "" {
		n.add("candidate path name %q", policy.Name)
	}
	if policy.Preference.Present {
		n.add("preference %d", policy.Preference.Value)
	}
	if policy.Priority.Present {
		n.add("priority %d", policy.Priority.Value)
	}
	if policy.ENLP.Present {
		meaning := map[uint8]string{1: " (IPv4)", 2: " (IPv6)", 3: " (IPv4 and IPv6)", 4: " (none)"}[policy.ENLP.Value]
		n.add("explicit null label policy %d%s", policy.ENLP.Value, meaning)
	}
	for _, b := range policy.Bindings {
		n.add("binding SID: %s%s%s", sidText(b.Label, b.SID, b.Structure),
			when(b.SpecifiedOnly, ", specified only"), when(b.DropUponInvalid, ", drop upon invalid"))
	}
	for _, list := range policy.Lists {
		node := n.add("segment list%s%s", when(list.ID.Present, fmt.Sprintf(", ID %d", list.ID.Value)),
			when(list.Weight.Present, fmt.Sprintf(", weight %d", list.Weight.Value)))
		for _, s := range list.Segments {
			node.add("type %c: %s%s%s", s.Type, when(s.Local.IsValid(), s.Subject()+", "),
				sidText(s.Label, s.SID, s.Structure), when(s.Verify, ", verify"))
		}
		node.addUnread(listSubTLVNames, list.Ignored, list.Unknown)
	}
	n.addUnread(subTLVNames, policy.Ignored, policy.Unknown)
}

func (n *Node) addUnread(names map[uint8]string, ignored, unknown []SubTLV) {
	for _, sub := range ignored {
		n.add("ignored %s%s", subTLVName(names, sub.Type), hexSuffix(sub.Value))
	}
	for _, sub := range unknown {
		n.add("unknown sub-TLV %d%s", sub.Type, hexSuffix(sub.Value))
	}
}

func sidText(label Optional[uint32], sid netip.Addr, structure Optional[Structure]) string {
	switch s := structure.Value; {
	case label.Present:
		return fmt.Sprintf("label %d", label.Value)
	case structure.Present:
		return fmt.Sprintf("SID %s (behavior %d, bits %d/%d/%d/%d)", sid, s.Behavior, s.Block, s.Node, s.Function, s.Argument)
	case sid.IsValid():
		return "SID " + sid.String()
	}
	return "no SID"
}

func hexSuffix(value []byte) string { return when(len(value) > 0, fmt.Sprintf(": %x", value)) }

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}
