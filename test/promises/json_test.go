package promises

import (
	"encoding/json"
	"go/types"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// A run fills only some fields. So an answer serves to pick out its Go type,
// whatever that is called, and the type gives every field.

// shape is the JSON that a Go type encodes to.
type shape struct {
	kind     string
	optional bool
	// fields holds an object's by name, and the element of an array or map as "*".
	fields map[string]shape
}

// shapes returns those of all the tree's structs that have JSON tags.
func (tr *tree) shapes() (all []shape) {
	for _, p := range tr.packages {
		for _, object := range p.TypesInfo.Defs {
			if name, ok := object.(*types.TypeName); ok && isTagged(name.Type()) {
				all = append(all, shapeOf(name.Type(), nil))
			}
		}
	}
	return all
}

func isTagged(t types.Type) bool {
	s, ok := t.Underlying().(*types.Struct)
	for i := 0; ok && i < s.NumFields(); i++ {
		if strings.Contains(s.Tag(i), `json:"`) {
			return true
		}
	}
	return false
}

func hasMethod(t types.Type, name string) bool {
	return types.NewMethodSet(t).Lookup(nil, name) != nil
}

func shapeOf(t types.Type, outer []types.Type) shape {
	container := func(kind string, element types.Type) shape {
		return shape{kind: kind, fields: map[string]shape{"*": shapeOf(element, outer)}}
	}
	switch {
	case hasMethod(t, "MarshalText"):
		return shape{kind: "string"}
	case hasMethod(t, "MarshalJSON"):
		return shape{kind: "any"}
	}
	switch u := t.Underlying().(type) {
	case *types.Pointer:
		return shapeOf(u.Elem(), outer)
	case *types.Slice:
		if types.Identical(u.Elem().Underlying(), types.Typ[types.Byte]) {
			return shape{kind: "string"}
		}
		return container("array", u.Elem())
	case *types.Array:
		return container("array", u.Elem())
	case *types.Map:
		return container("map", u.Elem())
	case *types.Struct:
		// A type that holds itself is followed one level down.
		if first := slices.Index(outer, t); first >= 0 && slices.Contains(outer[first+1:], t) {
			return shape{kind: "any"}
		}
		return structShape(u, append(slices.Clip(outer), t))
	case *types.Basic:
		for info, kind := range map[types.BasicInfo]string{types.IsBoolean: "boolean", types.IsInteger: "integer", types.IsFloat: "number", types.IsString: "string"} {
			if u.Info()&info != 0 {
				return shape{kind: kind}
			}
		}
	}
	return shape{kind: "any"}
}

func structShape(s *types.Struct, outer []types.Type) shape {
	own, embedded := map[string]shape{}, map[string]shape{}
	for i := range s.NumFields() {
		field := s.Field(i)
		name, options, _ := strings.Cut(reflect.StructTag(s.Tag(i)).Get("json"), ",")
		if name == "-" || !field.Exported() && !field.Embedded() {
			continue
		}
		inner := shapeOf(field.Type(), outer)
		if field.Embedded() && name == "" && inner.kind == "object" {
			maps.Copy(embedded, inner.fields)
			continue
		}
		if name == "" {
			name = field.Name()
		}
		if strings.Contains(options, "string") {
			inner.kind = "string"
		}
		inner.optional = strings.Contains(options, "omit")
		own[name] = inner
	}
	maps.Copy(embedded, own)
	return shape{kind: "object", fields: embedded}
}

// fits reports whether a value of the shape's type could encode to the document.
func (s shape) fits(document any) bool {
	if s.kind == "any" {
		return true
	}
	switch document := document.(type) {
	case []any:
		return s.kind == "array" && !slices.ContainsFunc(document, func(item any) bool { return !s.fields["*"].fits(item) })
	case map[string]any:
		for name, value := range document {
			if s.kind == "map" {
				name = "*"
			}
			if field, ok := s.fields[name]; !ok || !field.fits(value) {
				return false
			}
		}
		for name, field := range s.fields {
			if _, ok := document[name]; !ok && !field.optional && name != "*" {
				return false
			}
		}
		return s.kind == "object" || s.kind == "map"
	case string:
		return s.kind == "string"
	case bool:
		return s.kind == "boolean"
	case float64:
		return s.kind == "integer" || s.kind == "number"
	}
	return true
}

func (s shape) describe(f facts, path string) {
	f.add("JSON %s has the type %s", path, s.kind)
	for name, field := range s.fields {
		field.describe(f, path+"."+name)
		if !field.optional && name != "*" {
			f.add("JSON %s.%s is never left out", path, name)
		}
	}
}

// json adds what holds of every type that could have made the text.
func (f facts) json(d *daemon, source, text string) {
	var document any
	if err := json.Unmarshal([]byte(text), &document); err != nil {
		d.t.Errorf("%s gave %q: %v", source, text, err)
		return
	}
	path := source + " $"
	if items, ok := document.([]any); ok && len(items) > 0 {
		document = items[0]
		path += ".*"
	}
	var common facts
	for _, s := range d.shapes {
		if !s.fits(document) {
			continue
		}
		own := facts{}
		s.describe(own, path)
		if common == nil {
			common = own
		}
		maps.DeleteFunc(common, func(fact string, _ bool) bool { return !own[fact] })
	}
	if common == nil {
		d.t.Errorf("%s gave %s, which no struct with JSON tags in %s encodes to", source, text, d.tree.dir)
	}
	maps.Copy(f, common)
}
