// Announce has a gobgpd originate or withdraw routes, which GoBGP's own client
// cannot do for SR Policies.
//
//	announce unix:///path/of/api.sock '[{"Color": 100, "Endpoint": "fc00:e::1", ...}]'
//
// This module keeps GoBGP out of pccd's dependencies, and pins its version.
package main

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"time"

	"github.com/osrg/gobgp/v4/api"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

// route is a colored route if it has a prefix, and otherwise an SR Policy.
type route struct {
	Withdraw bool
	Color    uint32
	// Endpoint is a colored route's next hop.
	Endpoint  netip.Addr
	LocalPref uint32

	Prefix     netip.Prefix
	ColorOnly  uint8
	ServiceSID netip.Addr

	Distinguisher, Preference uint32
	Name, Target, BindingSID  string
	Lists                     []list
}

type list struct {
	ID, Weight uint32
	Segments   []string
	// Extra is sub-TLVs that end the list.
	Extra []byte
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "announce:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) != 2 {
		return errors.New("want gobgpd's API address and routes in JSON")
	}
	var routes []route
	if err := json.Unmarshal([]byte(args[1]), &routes); err != nil {
		return err
	}
	conn, err := grpc.NewClient(args[0], grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	client := api.NewGoBgpServiceClient(conn)
	for _, r := range routes {
		request := &api.AddPathRequest{TableType: api.TableType_TABLE_TYPE_GLOBAL, Path: r.path()}
		if _, err := client.AddPath(ctx, request); err != nil {
			return err
		}
	}
	return nil
}

func (r route) path() *api.Path {
	path := &api.Path{IsWithdraw: r.Withdraw, Family: &api.Family{Afi: api.Family_AFI_IP6}}
	subject := r.Endpoint
	if r.Prefix.IsValid() {
		subject = r.Prefix.Addr()
		path.Family.Safi = api.Family_SAFI_UNICAST
		path.Nlri = &api.NLRI{Nlri: &api.NLRI_Prefix{Prefix: &api.IPAddressPrefix{Prefix: subject.String(), PrefixLen: uint32(r.Prefix.Bits())}}}
		path.Pattrs = r.colorAttributes()
	} else {
		path.Family.Safi = api.Family_SAFI_SR_POLICY
		path.Nlri = &api.NLRI{Nlri: &api.NLRI_SrPolicy{SrPolicy: &api.SRPolicyNLRI{
			Length: uint32(64 + subject.BitLen()), Distinguisher: r.Distinguisher, Color: r.Color, Endpoint: subject.AsSlice(),
		}}}
		path.Pattrs = r.policyAttributes()
	}
	if subject.Is4() {
		path.Family.Afi = api.Family_AFI_IP
	}
	path.Pattrs = append(path.Pattrs,
		&api.Attribute{Attr: &api.Attribute_Origin{Origin: &api.OriginAttribute{}}},
		&api.Attribute{Attr: &api.Attribute_MpReach{MpReach: &api.MpReachNLRIAttribute{
			Family: path.Family, NextHops: []string{r.Endpoint.String()}, Nlris: []*api.NLRI{path.Nlri},
		}}})
	if r.LocalPref != 0 {
		path.Pattrs = append(path.Pattrs, &api.Attribute{Attr: &api.Attribute_LocalPref{LocalPref: &api.LocalPrefAttribute{LocalPref: r.LocalPref}}})
	}
	return path
}

func communities(community *api.ExtendedCommunity) *api.Attribute {
	return &api.Attribute{Attr: &api.Attribute_ExtendedCommunities{
		ExtendedCommunities: &api.ExtendedCommunitiesAttribute{Communities: []*api.ExtendedCommunity{community}},
	}}
}

func (r route) colorAttributes() []*api.Attribute {
	color := &api.ExtendedCommunity{Extcom: &api.ExtendedCommunity_Color{Color: &api.ColorExtended{Color: r.Color}}}
	if r.ColorOnly != 0 { // GoBGP's Color community has no flags
		value := binary.BigEndian.AppendUint32([]byte{0x0b, r.ColorOnly << 6, 0}, r.Color)
		color.Extcom = &api.ExtendedCommunity_Opaque{Opaque: &api.OpaqueExtended{IsTransitive: true, Value: value}}
	}
	attributes := []*api.Attribute{communities(color)}
	if r.ServiceSID.IsValid() {
		information := &api.SRv6SubTLV{Tlv: &api.SRv6SubTLV_Information{Information: &api.SRv6InformationSubTLV{
			Sid: r.ServiceSID.AsSlice(), EndpointBehavior: uint32(api.SRV6Behavior_SRV6_BEHAVIOR_END_DT6),
		}}}
		service := &api.SRv6L3ServiceTLV{SubTlvs: map[uint32]*api.SRv6SubTLVs{1: {Tlvs: []*api.SRv6SubTLV{information}}}}
		attributes = append(attributes, &api.Attribute{Attr: &api.Attribute_PrefixSid{PrefixSid: &api.PrefixSID{
			Tlvs: []*api.PrefixSID_TLV{{Tlv: &api.PrefixSID_TLV_L3Service{L3Service: service}}},
		}}})
	}
	return attributes
}

func (r route) policyAttributes() []*api.Attribute {
	subTLVs := []*api.TunnelEncapTLV_TLV{
		{Tlv: &api.TunnelEncapTLV_TLV_SrPreference{SrPreference: &api.TunnelEncapSubTLVSRPreference{Preference: r.Preference}}},
		{Tlv: &api.TunnelEncapTLV_TLV_SrCandidatePathName{SrCandidatePathName: &api.TunnelEncapSubTLVSRCandidatePathName{CandidatePathName: r.Name}}},
	}
	if r.BindingSID != "" {
		sid := &api.TunnelEncapSubTLVSRBindingSID_SrBindingSid{SrBindingSid: &api.SRBindingSID{Sid: sidBytes(r.BindingSID, 0)}}
		subTLVs = append(subTLVs, &api.TunnelEncapTLV_TLV{Tlv: &api.TunnelEncapTLV_TLV_SrBindingSid{
			SrBindingSid: &api.TunnelEncapSubTLVSRBindingSID{Bsid: sid},
		}})
	}
	for _, l := range r.Lists {
		subTLVs = append(subTLVs, l.subTLV())
	}
	const srPolicyTunnel, routeTarget = 15, 2
	attributes := []*api.Attribute{{Attr: &api.Attribute_TunnelEncap{
		TunnelEncap: &api.TunnelEncapAttribute{Tlvs: []*api.TunnelEncapTLV{{Type: srPolicyTunnel, Tlvs: subTLVs}}},
	}}}
	if r.Target != "" {
		attributes = append(attributes, communities(&api.ExtendedCommunity{Extcom: &api.ExtendedCommunity_Ipv4AddressSpecific{
			Ipv4AddressSpecific: &api.IPv4AddressSpecificExtended{IsTransitive: true, SubType: routeTarget, Address: r.Target},
		}}))
	}
	return attributes
}

// sidBytes gives an SRv6 SID, or a label shifted left.
func sidBytes(text string, shift int) []byte {
	if label, err := strconv.ParseUint(text, 10, 20); err == nil {
		return binary.BigEndian.AppendUint32(nil, uint32(label)<<shift)
	}
	return netip.MustParseAddr(text).AsSlice()
}

// subTLV leaves the encoding to GoBGP where it can. It has no Segment List ID,
// so a list with one goes through it as bytes.
func (l list) subTLV() *api.TunnelEncapTLV_TLV {
	const typeA, weight, typeB, listID, segmentList, labelShift = 1, 9, 13, 19, 128, 12
	native := &api.TunnelEncapSubTLVSRSegmentList{Weight: &api.SRWeight{Weight: l.Weight}}
	raw := binary.BigEndian.AppendUint32([]byte{0, weight, 6, 0, 0}, l.Weight)
	if l.ID != 0 {
		raw = binary.BigEndian.AppendUint32(append(raw, listID, 6, 0, 0), l.ID)
	}
	for _, text := range l.Segments {
		segment, sid := &api.TunnelEncapSubTLVSRSegmentList_Segment{}, sidBytes(text, labelShift)
		if len(sid) == 4 {
			segment.Segment = &api.TunnelEncapSubTLVSRSegmentList_Segment_A{A: &api.SegmentTypeA{Flags: &api.SegmentFlags{}, Label: binary.BigEndian.Uint32(sid)}}
			raw = append(append(raw, typeA, 6, 0, 0), sid...)
		} else {
			segment.Segment = &api.TunnelEncapSubTLVSRSegmentList_Segment_B{B: &api.SegmentTypeB{Flags: &api.SegmentFlags{}, Sid: sid}}
			raw = append(append(raw, typeB, 18, 0, 0), sid...)
		}
		native.Segments = append(native.Segments, segment)
	}
	if l.ID == 0 && len(l.Extra) == 0 {
		return &api.TunnelEncapTLV_TLV{Tlv: &api.TunnelEncapTLV_TLV_SrSegmentList{SrSegmentList: native}}
	}
	return &api.TunnelEncapTLV_TLV{Tlv: &api.TunnelEncapTLV_TLV_Unknown{
		Unknown: &api.TunnelEncapSubTLVUnknown{Type: segmentList, Value: append(raw, l.Extra...)},
	}}
}
