// Package sqlstore tests adapter/sqlstore on real databases, through every driver
// that it supports.
package sqlstore
