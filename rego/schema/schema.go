// Package schema publishes the JSON schema of what policy is told.
package schema

import _ "embed" // for the schema

// Input is the schema of the input document, for both packages.
//
//go:embed input.json
var Input string
