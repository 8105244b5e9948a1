"""A site's model as files for engineering tools. Nothing here touches a device."""
