// Package deactivation implements POST /account/deactivate and the work that
// follows it.
//
// A host reads the body with [ParseRequest], learns from [Service.Authorize]
// whose account it is, and calls [Service.Deactivate]; an administrator's tool
// calls only Deactivate. When Deactivate returns, the deactivation is stored,
// the account is locked, an erasure is in force, and unbinding has been tried.
// Leaving rooms, removing data and deleting uploads go on in the background and
// survive a crash. [Service.Progress] and [Service.List] say how far that work
// has come, and [Config.OnFinished] hears of its end.
//
// Authorize answers with a [*Challenge] until the client has proved who it is.
// Refusals are [*matrix.Error] values. Any other error comes from the host or a
// store, and the same call may be made again.
// See https://spec.matrix.org/latest/client-server-api/#post_matrixclientv3accountdeactivate.
package deactivation
