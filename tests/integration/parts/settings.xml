<!-- Apicurio's poms name repositories of their own. All that we need of them is on Maven Central. -->
<settings>
  <mirrors>
    <mirror><id>central</id><mirrorOf>*</mirrorOf><url>https://repo.maven.apache.org/maven2</url></mirror>
  </mirrors>
</settings>
